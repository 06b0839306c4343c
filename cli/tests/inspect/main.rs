//! Statistics, snapshots and profiles, from the library through to the command.
//! The ignored tests need `chromium`, `go` (for `go tool pprof`), `promtool`, `node` and `java`.

mod browser;
mod example;
mod files;
mod forge;
mod frames;
mod map;
mod mistakes;
mod names;
mod page;
mod profiles;
mod released;
mod report;
mod scenes;
mod services;
mod snapshots;
mod statistics;
mod support;
mod top;
