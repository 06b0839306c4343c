//! The example service, and so the crate's own interface.

use std::{
    io::{BufRead, BufReader, Read, Write},
    net::TcpStream,
    path::Path,
    process::Stdio,
};

use crate::{names::unpacked, support::*};

#[test]
fn the_service_gives_metrics_and_a_profile_with_names() {
    let (scratch, command) = (Scratch::new(), Path::new(env!("CARGO_BIN_EXE_mymalloc")));
    let root = concat!(env!("CARGO_MANIFEST_DIR"), "/..");
    let build = ["build", "--example", "service", "--features", "generate-header"];
    scratch.command(env!("CARGO"), &build).current_dir(root).succeeds();
    let mut service = std::process::Command::new(format!("{root}/target/debug/examples/service"));
    let mut child =
        service.env("PATH", command.parent().unwrap()).stdout(Stdio::piped()).spawn().unwrap();
    let url = BufReader::new(child.stdout.take().unwrap()).lines().next().unwrap().unwrap();
    let get = |path: &str| -> std::io::Result<Vec<u8>> {
        let (mut server, mut answer) = (TcpStream::connect(&url["http://".len()..])?, Vec::new());
        write!(server, "GET {path} HTTP/1.0\r\n\r\n")?;
        server.read_to_end(&mut answer)?;
        let head = answer.windows(4).position(|it| it == b"\r\n\r\n").map_or(0, |at| at + 4);
        Ok(answer.split_off(head))
    };
    let answers = ["/", "/", "/metrics", "/debug/pprof/heap?gc=1"].map(get);
    child.kill().and_then(|()| child.wait()).unwrap();
    let [_, _, metrics, profile] = answers.map(Result::unwrap);

    let metrics = String::from_utf8(metrics).unwrap();
    let live = metrics.lines().find(|it| it.starts_with("mymalloc_live_bytes{")).expect(&metrics);
    assert_near(live.rsplit(' ').next().unwrap().parse().unwrap(), (8 << 20).into(), 0.05);
    assert_contains(&unpacked(&profile), "service::greet");
}
