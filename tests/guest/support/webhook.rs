//! A web server on loopback that keeps what is posted to it.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpListener;
use std::sync::mpsc::{Receiver, channel};

use serde_json::Value;

use super::{PATIENCE, sh};

pub struct Webhook {
    pub url: String,
    posted: Receiver<Value>,
}

impl Webhook {
    pub fn start() -> Self {
        sh("ip link set lo up").succeeds();
        let (listener, (sender, posted)) = (TcpListener::bind("127.0.0.1:0").unwrap(), channel());
        let url = format!("http://{}/hook", listener.local_addr().unwrap());
        std::thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                let mut reader = BufReader::new(&stream);
                let head: Vec<String> = (&mut reader)
                    .lines()
                    .map(Result::unwrap)
                    .take_while(|it| !it.is_empty())
                    .collect();
                let length =
                    head.iter().find_map(|it| it.strip_prefix("Content-Length: ")?.parse().ok());
                let body = serde_json::from_reader(reader.take(length.unwrap())).unwrap();
                (&stream).write_all(b"HTTP/1.1 204 No Content\r\n\r\n").unwrap();
                if sender.send(body).is_err() {
                    return;
                }
            }
        });
        Self { url, posted }
    }

    /// The next notice of this kind.
    #[track_caller]
    pub fn hears(&self, event: &str) -> Value {
        std::iter::repeat_with(|| self.posted.recv_timeout(PATIENCE).unwrap())
            .find(|it| it["event"] == event)
            .unwrap()
    }
}
