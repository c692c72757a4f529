-- For wrk: sends the requests of a file in turn, and counts each answer that lacks the status or the text.
local threads = {}

function setup(thread)
  table.insert(threads, thread)
end

function init(args)
  requests, turn, wrong, wanted_status, wanted_text = {}, 0, 0, tonumber(args[2]), args[3]
  for request in io.open(args[1], "rb"):read("*a"):gmatch(".-\r\n\r\n") do
    table.insert(requests, request)
  end
end

function request()
  turn = turn % #requests + 1
  return requests[turn]
end

function response(status, headers, body)
  if status ~= wanted_status or not (headers["remote-user"] or body):find(wanted_text, 1, true) then
    wrong = wrong + 1
  end
end

function done(summary)
  local errors = summary.errors
  print(summary.requests, summary.duration, threads[1]:get("wrong") + errors.connect + errors.read + errors.write + errors.timeout)
end
