-- Does nothing, for one billed command. Scripts run on the primary, so its reply has a sync token that covers every
-- earlier write.
return '{"edgeLock":1}'
