//! A blocking client.

use std::io::{self, BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::time::Duration;

use rbac_terms::{Diagnostic, Refusal};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use crate::proof::{Answer, Frame, Offering};
use crate::{Envelope, Greeting, Progress, Reply, Request, VERSION};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot reach rbacd at {socket}: {cause}; start it with `systemctl start rbacd`")]
    Unreachable { socket: String, cause: io::Error },
    #[error("lost the connection to rbacd: {0}")]
    Broken(#[from] io::Error),
    #[error("cannot understand rbacd: {0}")]
    Garbled(#[from] serde_json::Error),
    #[error("{0}")]
    Refused(Refusal),
    #[error("the policy is invalid")]
    Invalid(Vec<Diagnostic>),
    #[error("{0}")]
    Failed(String),
}

pub struct Client {
    pub socket: PathBuf,
    /// For each read and write. A reload is answered only once its new trees have been searched.
    pub patience: Option<Duration>,
}

/// A daemon that will not serve the caller says why in place of the greeting.
#[derive(Deserialize)]
#[serde(untagged)]
enum First {
    Greeting(Greeting),
    Reply(Reply<()>),
}

/// Answers a frame, unless it is a notice.
pub type Prover<'a> = &'a mut dyn FnMut(Frame) -> Result<Option<Answer>, Error>;

impl Client {
    pub fn call<T: DeserializeOwned>(&self, request: Request) -> Result<T, Error> {
        self.call_watching(request, |_| {})
    }

    pub fn call_watching<T: DeserializeOwned>(
        &self,
        request: Request,
        watch: impl FnMut(Progress),
    ) -> Result<T, Error> {
        self.converse(request, watch, None)
    }

    /// For a request that may need proof of who is asking.
    pub fn call_proving<T: DeserializeOwned>(
        &self,
        request: Request,
        prover: Prover,
    ) -> Result<T, Error> {
        self.converse(request, |_| {}, Some(prover))
    }

    fn converse<T: DeserializeOwned>(
        &self,
        request: Request,
        mut watch: impl FnMut(Progress),
        mut prover: Option<Prover>,
    ) -> Result<T, Error> {
        let stream = UnixStream::connect(&self.socket).map_err(|cause| Error::Unreachable {
            socket: self.socket.display().to_string(),
            cause,
        })?;
        stream.set_read_timeout(self.patience)?;
        stream.set_write_timeout(self.patience)?;
        let mut reader = BufReader::new(&stream);

        let nonce = match serde_json::from_str(&receive(&mut reader)?)? {
            First::Greeting(Greeting { protocol: VERSION, nonce }) => nonce,
            First::Greeting(other) => {
                return Err(Error::Failed(format!(
                    "rbacd speaks protocol {}; upgrade this client",
                    other.protocol
                )));
            }
            First::Reply(reply) => {
                return outcome(reply).and(Err(Error::Failed("rbacd sent no greeting".into())));
            }
        };
        send(
            &stream,
            &Offering { proves: prover.is_some(), envelope: Envelope { nonce, request } },
        )?;
        loop {
            let line = receive(&mut reader)?;
            if line.starts_with("{\"scanned\"") {
                watch(serde_json::from_str(&line)?);
            } else if let Some(prover) = &mut prover
                && let Ok(frame) = serde_json::from_str(&line)
            {
                // A daemon that has stopped waiting has left a reply that says so.
                let _ = prover(frame)?.map(|answer| send(&stream, &answer));
            } else {
                return outcome(serde_json::from_str(&line)?);
            }
        }
    }
}

fn send(mut stream: &UnixStream, message: &impl Serialize) -> Result<(), Error> {
    let mut line = Zeroizing::new(serde_json::to_vec(message)?);
    line.push(b'\n');
    Ok(stream.write_all(&line)?)
}

fn receive(reader: &mut impl BufRead) -> Result<String, Error> {
    let mut line = String::new();
    if reader.read_line(&mut line)? == 0 {
        return Err(io::Error::from(io::ErrorKind::UnexpectedEof).into());
    }
    Ok(line)
}

fn outcome<T>(reply: Reply<T>) -> Result<T, Error> {
    match reply {
        Reply::Ok(value) => Ok(value),
        Reply::Refused(refusal) => Err(Error::Refused(refusal)),
        Reply::Invalid(diagnostics) => Err(Error::Invalid(diagnostics)),
        Reply::Failed(message) => Err(Error::Failed(message)),
    }
}
