//! The daemon's socket, a line at a time.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;

use serde_json::{Value, json};

pub struct Connection(pub BufReader<UnixStream>);

impl Connection {
    /// With the first line that the daemon sent.
    pub fn open() -> (Self, Value) {
        let mut connection =
            Self(BufReader::new(UnixStream::connect(rbac_protocol::DEFAULT_SOCKET).unwrap()));
        let first = connection.receive();
        (connection, first)
    }

    pub fn receive(&mut self) -> Value {
        let mut line = String::new();
        self.0.read_line(&mut line).unwrap();
        serde_json::from_str(&line).unwrap()
    }

    pub fn send(&mut self, bytes: &[u8]) -> Value {
        // The daemon may stop reading before the end.
        let _ = self.0.get_mut().write_all(bytes);
        self.receive()
    }

    /// Offers proof, and returns the first frame or the reply.
    pub fn proving(mut request: Value) -> (Self, Value) {
        let (mut connection, greeting) = Self::open();
        request["proves"] = true.into();
        let first = connection.send(&line(&greeting, request));
        (connection, first)
    }

    pub fn answer(&mut self, text: &str) -> Value {
        self.send(format!("{}\n", json!({ "frame": "answer", "text": text })).as_bytes())
    }
}

pub fn line(greeting: &Value, mut request: Value) -> Vec<u8> {
    request["nonce"] = greeting["nonce"].clone();
    format!("{request}\n").into_bytes()
}

pub fn ask(request: Value) -> Value {
    let (mut connection, greeting) = Connection::open();
    connection.send(&line(&greeting, request))
}
