//! Usage: service THREADS REQUESTS_PER_THREAD
//!
//! A JSON service and its clients on tokio's work-stealing runtime, joined by socket pairs. Each
//! request gets a task, which prices a cart and swaps it for the customer's last one in a shared
//! store. So blocks are often freed by a thread that did not allocate them.

use std::{
    collections::HashMap,
    env, io,
    sync::{Arc, Mutex},
};

use serde_json::{Value, json};
use tokio::{
    io::{AsyncBufReadExt, AsyncWriteExt, BufReader, BufWriter},
    net::UnixStream,
    runtime,
    sync::mpsc,
};

const CLIENTS_PER_THREAD: u64 = 4;
const CUSTOMERS_PER_CLIENT: u64 = 128;
/// Requests that a client sends before it reads their answers.
const PIPELINE: u64 = 16;

type Store = Arc<Mutex<HashMap<String, Value>>>;

async fn price(request: String, store: Store) -> String {
    let cart: Value = serde_json::from_str(&request).expect("a cart");
    let items = cart["items"].as_array().expect("items");
    let total: u64 = items.iter().filter_map(|item| item["cents"].as_u64()).sum();
    let names: Vec<_> = items.iter().map(|item| &item["name"]).collect();
    let answer = format!("{}\n", json!({ "total": total, "names": names }));
    let customer = cart["customer"].to_string();
    let _last = store.lock().expect("the store").insert(customer, cart);
    answer
}

async fn serve(socket: UnixStream, store: Store) -> io::Result<()> {
    let (input, output) = socket.into_split();
    let (sender, mut answers) = mpsc::unbounded_channel();
    tokio::spawn(async move {
        let mut requests = BufReader::new(input).lines();
        while let Ok(Some(request)) = requests.next_line().await {
            let _ = sender.send(tokio::spawn(price(request, store.clone())));
        }
    });
    let mut output = BufWriter::new(output);
    while let Some(answer) = answers.recv().await {
        output.write_all(answer.await?.as_bytes()).await?;
        if answers.is_empty() {
            output.flush().await?;
        }
    }
    Ok(())
}

/// A request, and the total that it should be answered with.
fn cart(client: u64, number: u64) -> (String, u64) {
    let prices = (0..=number % 12).map(|item| 100 + (number * 31 + item * 17) % 900);
    let item = |cents: u64| {
        let note = "x".repeat(cents as usize % 200);
        json!({ "name": format!("item-{cents}"), "cents": cents, "note": note })
    };
    let items: Vec<_> = prices.clone().map(item).collect();
    let customer = format!("{client}-{}", number % CUSTOMERS_PER_CLIENT);
    (format!("{}\n", json!({ "customer": customer, "items": items })), prices.sum())
}

async fn shop(socket: UnixStream, client: u64, requests: u64) -> io::Result<u64> {
    let (input, mut output) = socket.into_split();
    let mut answers = BufReader::new(input).lines();
    let mut spent = 0;
    for first in (0..requests).step_by(PIPELINE as usize) {
        let carts = (first..first + PIPELINE).map(|number| cart(client, number));
        let (text, totals): (String, Vec<u64>) = carts.unzip();
        output.write_all(text.as_bytes()).await?;
        for total in totals {
            let line = answers.next_line().await?.ok_or(io::ErrorKind::UnexpectedEof)?;
            assert_eq!(serde_json::from_str::<Value>(&line)?["total"], total);
            spent += total;
        }
    }
    Ok(spent)
}

fn main() -> io::Result<()> {
    let argument = |index| env::args().nth(index).and_then(|text| text.parse::<u64>().ok());
    let (threads, requests) = argument(1).zip(argument(2)).expect("THREADS REQUESTS_PER_THREAD");
    let runtime = runtime::Builder::new_multi_thread()
        .worker_threads(threads as usize)
        .enable_io()
        .build()?;
    runtime.block_on(async {
        let store = Store::default();
        let mut clients = Vec::new();
        for client in 0..threads * CLIENTS_PER_THREAD {
            let (near, far) = UnixStream::pair()?;
            tokio::spawn(serve(far, store.clone()));
            clients.push(tokio::spawn(shop(near, client, requests / CLIENTS_PER_THREAD)));
        }
        for client in clients {
            println!("{}", client.await??);
        }
        Ok(())
    })
}
