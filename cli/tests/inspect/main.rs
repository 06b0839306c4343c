//! Statistics, snapshots and profiles, from the library through to the command.
//! The ignored tests need `chromium` and `go` (for `go tool pprof`).

mod browser;
mod files;
mod forge;
mod map;
mod mistakes;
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
