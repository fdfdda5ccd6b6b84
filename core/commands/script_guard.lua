-- This goes on a script's first line, so that its line numbers stay. Comments must have a line to
-- themselves. KINDS stands for how each command that the script names takes its keys.
-- While a library loads it has no global but `redis`, so all else waits for __begin.
local function __globals() return redis, _G end
local function __loaders() return loadstring, load end
local redis, server, _G, loadstring, load = redis, redis
local function __unchecked(...) return ... end
local __redis, __server, __check, __stray, __refused = redis, redis, __unchecked
local __kinds = KINDS

local function __checker(KEYS, ARGV)
  local keys, tags, prefixes, flags = {}, {}, {}, {}
  for _, key in ipairs(KEYS) do keys[key] = true end
  for _ = 1, tonumber(table.remove(ARGV)) do
    local term = table.remove(ARGV)
    local kind, value = string.sub(term, 1, 1), string.sub(term, 2)
    if kind == 'p' then
      prefixes[#prefixes + 1] = value
    else
      ({k = keys, t = tags, f = flags})[kind][value] = true
    end
  end

  local function stray(what, is_fatal)
    what = string.gsub(string.sub(what, 1, 257), '.', function(c)
      return string.format('%02x', string.byte(c))
    end)
    if is_fatal then
      __refused = 'MARKER' .. what .. '.'
      error(__refused, 0)
    end
    if not __stray or __stray == '75' then __stray = what end
  end

  local function is_pinned(name)
    for at = 1, #prefixes do
      if string.sub(name, 1, #prefixes[at]) == prefixes[at] then return true end
    end
  end

  local function verify(key)
    if type(key) == 'number' then key = tostring(key) end
    if type(key) ~= 'string' or keys[key] then return end
    -- 75 is `u`: it has used a key that the proxy does not know.
    if flags.tracked then __stray = __stray or '75' end
    if flags.whole then return end
    local tag = string.match(key, '^[^{]*{([^}]*)}')
    if tag and tags[tag] or not tag and is_pinned(key) then
      keys[key] = true
    else
      stray('k' .. key, flags.refuse)
    end
  end

  local function pattern_of(command, words)
    if command == 'keys' then return words[1] end
    local found
    for at = 2, command == 'scan' and #words or 0, 2 do
      if string.lower(tostring(words[at])) == 'match' then found = words[at + 1] end
    end
    return found
  end

  local function verify_database(command, number)
    if not (flags.select or flags[tostring(number)]) then stray('c' .. command, flags.refuse) end
  end

  local function verify_options(command, words)
    local at = command == 'copy' and 3 or 2
    while at < #words do
      local option, value = string.lower(tostring(words[at])), tostring(words[at + 1])
      if option == 'db' then
        verify_database(command, value)
      elseif option == 'store' then
        verify(value)
      elseif option == 'by' or option == 'get' then
        verify(string.match(value, '^[^*]*%*'))
      else
        at = at - 1
      end
      at = at + 2
    end
  end

  return function(...)
    local name, key, second = ...
    local command = type(name) == 'string' and string.lower(name)
    local kind = __kinds[command]
    if kind == 'first' then
      verify(key)
    elseif kind == 'every' then
      for _, each in ipairs({select(2, ...)}) do verify(each) end
    elseif kind == 'sort' or kind == 'database' then
      verify(key)
      if command == 'move' then verify_database(command, second) end
      if command == 'copy' then verify(second) end
      verify_options(command, {select(2, ...)})
    elseif kind == 'wiping' then
      if not flags[command] then stray('c' .. command, true) end
    elseif kind == 'keyspace' and not flags.whole then
      local pattern = pattern_of(command, {select(2, ...)})
      if not (type(pattern) == 'string' and is_pinned(string.match(pattern, '^[^*?[\\]*'))) then
        stray('c' .. command, flags.refuse or #prefixes > 0)
      end
    elseif command == 'select' then
      verify_database(command, key)
    elseif command and not kind then
      for _, each in ipairs(__redis.pcall('command', 'getkeys', ...)) do verify(each) end
    end
    return ...
  end
end

local function __load(text, name)
  local compile = __loaders()
  local chunk, problem = compile(text, name)
  if not chunk then return nil, problem end
  local head = 'local redis, server, _G, loadstring, load = ... return function(...) '
  return compile(head .. text .. '\nend', name or text)(redis, server, _G, loadstring, load)
end

local function __load_pieces(reader, name)
  local pieces = {}
  for piece in reader do
    if piece == '' then break end
    pieces[#pieces + 1] = piece
  end
  return __load(table.concat(pieces), name or '=(load)')
end

-- The locals stand in for the globals, for calls under another name, as after `local r = redis`.
local function __begin(check)
  __check, __stray, __refused = check or __unchecked, nil, nil
  if _G then return end
  __redis, _G = __globals()
  __server = rawget(_G, 'server')
  redis = setmetatable({
    call = function(...) return __redis.call(__check(...)) end,
    pcall = function(...) return __redis.pcall(__check(...)) end,
  }, {__index = __redis})
  server, loadstring, load = __server and redis, __load, __load_pieces
  _G = setmetatable({redis = redis, server = server, loadstring = loadstring, load = load},
    {__index = _G})
end

local function __end(reply)
  -- The script may have caught it.
  if __refused then error(__refused, 0) end
  if __stray then return {'MARKER' .. __stray, reply} end
  return reply
end
