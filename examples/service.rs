//! A service that shows its heap: `cargo run --example service -- 127.0.0.1:8080`.
//!
//! | path | answer |
//! |---|---|
//! | `/` | The service's work, which leaks. |
//! | `/metrics` | For Prometheus. |
//! | `/debug/pprof/heap` | For `go tool pprof` and continuous profilers, with the names inside. The `mymalloc` command adds those, so it must be on the `PATH`. |

use mymalloc::{MyMalloc, StatsFormat};
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::{Command, Stdio};
use std::time::Duration;

#[global_allocator]
static ALLOCATOR: MyMalloc = MyMalloc;

const TEXT: &str = "text/plain; version=0.0.4; charset=utf-8";

fn main() -> io::Result<()> {
    let listener = TcpListener::bind(std::env::args().nth(1).as_deref().unwrap_or("127.0.0.1:0"))?;
    println!("http://{}", listener.local_addr()?);
    serve(&listener)
}

fn serve(listener: &TcpListener) -> io::Result<()> {
    if !ALLOCATOR.is_profiling() {
        ALLOCATOR.start_profile(0).map_err(io::Error::other)?;
    }
    loop {
        if let Err(error) = listener.accept().and_then(|(client, _)| answer(&client)) {
            eprintln!("{error}");
        }
    }
}

fn answer(mut client: &TcpStream) -> io::Result<()> {
    client.set_read_timeout(Some(Duration::from_secs(10)))?;
    let lines = BufReader::new(client.take(16 << 10)).lines().map_while(Result::ok);
    let head: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
    let (status, kind, body) = match head.first().and_then(|line| line.split([' ', '?']).nth(1)) {
        Some("/") => ("200 OK", TEXT, greet()),
        Some("/metrics") => ("200 OK", TEXT, metrics()?),
        Some("/debug/pprof/heap") => match heap_profile() {
            Ok(profile) => ("200 OK", "application/octet-stream", profile),
            Err(error) => ("500 Internal Server Error", TEXT, format!("{error}\n").into()),
        },
        _ => ("404 Not Found", TEXT, Vec::new()),
    };
    let length = body.len();
    write!(
        client,
        "HTTP/1.0 {status}\r\nContent-Type: {kind}\r\nContent-Length: {length}\r\n\r\n"
    )?;
    client.write_all(&body)
}

#[inline(never)]
fn greet() -> Vec<u8> {
    std::hint::black_box(vec![1_u8; 4 << 20]).leak();
    b"hello\n".into()
}

fn metrics() -> io::Result<Vec<u8>> {
    let mut text = Vec::new();
    ALLOCATOR.write_stats(StatsFormat::Prometheus, &mut text)?;
    Ok(text)
}

/// Naming frames takes much memory, which another process gives back as it ends.
fn heap_profile() -> io::Result<Vec<u8>> {
    let mut command = Command::new("mymalloc");
    command.args(["pprof", "/dev/stdin", "-o", "-"]).stdin(Stdio::piped()).stdout(Stdio::piped());
    let mut child = command.spawn().map_err(|it| io::Error::other(format!("mymalloc: {it}")))?;
    let written = child.stdin.take().map_or(Ok(()), |input| ALLOCATOR.write_profile(input));
    let output = child.wait_with_output()?;
    written?;
    match output.status.success() {
        true => Ok(output.stdout),
        false => Err(io::Error::other(format!("mymalloc pprof: {}", output.status))),
    }
}
