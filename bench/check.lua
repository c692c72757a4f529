-- For wrk: sends the requests of a file in turn, and counts each answer that lacks the status or
-- the text. It measures a window that opens once the connections are warm, and then stops wrk,
-- whose own durations are whole seconds and include the handshakes.
local ffi = require("ffi")
ffi.cdef([[
  typedef struct { long seconds; long nanoseconds; } timespec;
  int clock_gettime(int clock, timespec *time);
  int getpid(void);
  int kill(int pid, int signal);
]])

local MONOTONIC = 1
local SIGINT = 2

local time = ffi.new("timespec")
local threads = {}
local requests = {}
local turn = 0
local answers = 0
local wanted, opened

local function read(clock)
  assert(ffi.C.clock_gettime(clock, time) == 0)
  return tonumber(time.seconds) + tonumber(time.nanoseconds) / 1e9
end

function setup(thread)
  table.insert(threads, thread)
end

function init(args)
  for request in io.open(args[1], "rb"):read("*a"):gmatch(".-\r\n\r\n") do
    table.insert(requests, request)
  end
  wanted = {
    status = tonumber(args[2]),
    text = args[3],
    warm_up = tonumber(args[4]),
    seconds = tonumber(args[5]),
    cpu_clock = tonumber(args[6]),
  }
  -- `done` can read only a thread's globals.
  wrong = 0
  window = nil
end

function request()
  turn = turn % #requests + 1
  return requests[turn]
end

function response(status, headers, body)
  local text = headers["remote-user"] or body
  if status ~= wanted.status or not text:find(wanted.text, 1, true) then
    wrong = wrong + 1
  end
  answers = answers + 1
  if answers == wanted.warm_up then
    opened = { wall = read(MONOTONIC), cpu = read(wanted.cpu_clock) }
  elseif opened and not window then
    local seconds = read(MONOTONIC) - opened.wall
    if seconds >= wanted.seconds then
      local cpu = read(wanted.cpu_clock) - opened.cpu
      window = table.concat({ answers - wanted.warm_up, seconds, cpu }, " ")
      wrk.thread:stop()
      ffi.C.kill(ffi.C.getpid(), SIGINT)
    end
  end
end

function done(summary)
  local errors = summary.errors
  local failed = errors.connect + errors.read + errors.write + errors.timeout
  print(threads[1]:get("wrong") + failed, threads[1]:get("window") or "0 0 0")
end
