//! Statistics, snapshots and profiles, from the library through to the command.
//! The ignored tests need `chromium` and `go` (for `go tool pprof`).

mod map;
mod profiles;
mod released;
mod services;
mod snapshots;
mod statistics;
mod support;
