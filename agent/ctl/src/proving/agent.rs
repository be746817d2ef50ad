//! The two requests of the SSH agent protocol that signing needs.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;

use anyhow::{Context, Result, ensure};
use ssh_key::encoding::Encode;
use ssh_key::public::KeyData;
use ssh_key::{PublicKey, Signature};

const REQUEST_IDENTITIES: u8 = 11;
const IDENTITIES_ANSWER: u8 = 12;
const SIGN_REQUEST: u8 = 13;
const SIGN_RESPONSE: u8 = 14;
/// Without it an RSA key signs with SHA-1.
const RSA_SHA2_512: u32 = 4;
const MESSAGE_BYTES: usize = 256 * 1024;

pub struct Agent(UnixStream);

impl Agent {
    pub fn connect() -> Result<Self> {
        let path = std::env::var_os("SSH_AUTH_SOCK").filter(|it| !it.is_empty());
        let path = path.context("SSH_AUTH_SOCK is not set")?;
        Ok(Self(UnixStream::connect(path).context("cannot reach ssh-agent")?))
    }

    /// Those of types that are unknown here are left out.
    pub fn keys(&mut self) -> Result<Vec<KeyData>> {
        let reply = self.ask(vec![REQUEST_IDENTITIES], IDENTITIES_ANSWER)?;
        // A count, and then each key and its comment.
        let (mut rest, mut keys) = (reply.get(4..).unwrap_or_default(), Vec::new());
        while let Some((key, _)) = take_string(&mut rest).zip(take_string(&mut rest)) {
            keys.extend(PublicKey::from_bytes(key).map(KeyData::from));
        }
        Ok(keys)
    }

    pub fn sign(&mut self, key: &KeyData, data: &[u8]) -> Result<Signature> {
        let mut request = vec![SIGN_REQUEST];
        key.encode_prefixed(&mut request)?;
        data.encode(&mut request)?;
        (if key.is_rsa() { RSA_SHA2_512 } else { 0 }).encode(&mut request)?;
        let reply = self.ask(request, SIGN_RESPONSE)?;
        Ok(take_string(&mut &reply[..]).context("ssh-agent sent no signature")?.try_into()?)
    }

    fn ask(&mut self, request: Vec<u8>, expected: u8) -> Result<Vec<u8>> {
        self.0.write_all(&request.encode_vec()?)?;
        let mut length = [0; 4];
        self.0.read_exact(&mut length).context("ssh-agent hung up")?;
        let length = u32::from_be_bytes(length) as usize;
        ensure!(length <= MESSAGE_BYTES, "ssh-agent's reply is too long");
        let mut reply = vec![0; length];
        self.0.read_exact(&mut reply)?;
        ensure!(reply.first() == Some(&expected), "ssh-agent refused");
        Ok(reply.split_off(1))
    }
}

fn take_string<'a>(bytes: &mut &'a [u8]) -> Option<&'a [u8]> {
    let length = u32::from_be_bytes(bytes.split_off(..4)?.try_into().ok()?);
    bytes.split_off(..length as usize)
}
