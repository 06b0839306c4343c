# Renders, splits and indexes text documents, keeping the latest few hundred alive.
WORDS = Array.new(5000) { |n| "word#{n * 7919 % 100_003}-" * (1 + n % 7) }
random = Random.new(1)
recent = []
total = 0

4000.times do |number|
  lines = Array.new(5 + number % 40) { WORDS.sample(2 + random.rand(10), random: random).join(" ") }
  page = lines.map { |line| "<p>#{line}</p>\n" }.inject(:+)
  index = page.lines.group_by(&:size).transform_values { |same| same.map(&:reverse) }
  raise "a line was lost" unless index.values.sum(&:size) == lines.size

  total += page.size
  recent[number % 400] = [page, index]
end
puts total
