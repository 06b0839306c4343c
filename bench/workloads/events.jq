# Makes event records, passes them through JSON text, groups and summarises them.
[ range(30000)
  | { id: ., user: "user-\(. * 7919 % 5003)", path: "/shop/\(. % 97)/item/\(. % 1009)",
      tags: [range(. % 5) | "tag-\(.)"] }
]
| tojson
| fromjson
| map(. + { parts: (.path | split("/")) })
| group_by(.user)
| map({ user: .[0].user, visits: length, tags: (map(.tags[]) | unique),
        paths: (map(.path) | join(" ")) })
| length
