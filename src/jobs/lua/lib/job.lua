-- What every job script is given: the name of its step, the job's guards and envelope, and their keys.
-- `Job.terms` is made in jobs/state.ts. Its `roles` give the place of each key among those passed.
local Job = {}

function Job.open(keys, step, json)
  Job.keys = keys
  Job.step = step
  Job.terms = cjson.decode(json)
end

function Job.key(role)
  return Job.keys[Job.terms.roles[role]]
end

return Job
