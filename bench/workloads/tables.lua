-- Builds and drops trees, records and strings beside a long-lived cache.

local function tree(depth)
  if depth == 0 then
    return {}
  end
  return { tree(depth - 1), tree(depth - 1) }
end

local function count(node)
  return node[1] and 1 + count(node[1]) + count(node[2]) or 1
end

local function record(id)
  local scores = {}
  for i = 1, id % 12 do
    scores[i] = id * i
  end
  return { id = id, name = "user-" .. id, note = ("x"):rep(id % 90), scores = scores }
end

local cache, id = {}, 0
for round = 1, 36 do
  local depth = 10 + round % 6
  assert(count(tree(depth)) == (2 << depth) - 1)
  for _ = 1, 3000 do
    id = id + 1
    cache[id * 7919 % 30011] = record(id)
  end
end
print(id)
