-- Follows script_guard.lua in a library. Each function is registered twice: under its own name
-- with no check, and as TWIN and its name with the check, for which it takes the terms.
local function __register(register)
  return function(...)
    local entry, callback, surplus = ...
    if callback then
      entry = {function_name = entry, callback = callback}
    elseif entry then
      callback = entry.callback
    end
    if not callback or surplus then return register(...) end
    -- This fails unless it is a function. There is no `type` yet.
    local _ = ('').dump(callback)
    local name, description = entry.function_name, entry.description
    entry.callback = function(keys, args)
      __begin()
      return callback(keys, args)
    end
    register(entry)
    entry.function_name, entry.description = 'TWIN' .. name, 'TRAITS'
    entry.callback = function(keys, args)
      __begin(__checker(keys, args))
      local reply = callback(keys, args)
      -- As a report, or it would pass for the server's error, and the function would run again.
      if type(reply) == 'table' and string.find(tostring(reply.err), 'Function not found') then
        __stray = __stray or '75'
      end
      return __end(reply)
    end
    register(entry)
    entry.function_name, entry.description, entry.callback = name, description, callback
  end
end
