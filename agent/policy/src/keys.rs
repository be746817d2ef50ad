//! People's SSH public keys, and checking signatures in the format of `ssh-keygen -Y`.

use std::ops::RangeInclusive;
use std::str::FromStr;

use rbac_terms::{Mistake, Name};
use ssh_key::public::KeyData;
use ssh_key::{HashAlg, PublicKey, Signature, SshSig};

const RSA_BITS: RangeInclusive<usize> = 2048..=8192;
/// Far more than the largest key and its signature take.
const SIGNATURE_BYTES: usize = 8192;
const FORM: &str = "write the one line of a `.pub` file, such as \"ssh-ed25519 AAAA...\"";

/// What a security key says of how it was used.
const TOUCHED: u8 = 0x01;
const VERIFIED: u8 = 0x04;

/// A line of `authorized_keys`.
#[derive(Clone, Debug, PartialEq)]
pub struct Key {
    public: PublicKey,
    /// As `ssh-keygen -l` prints it.
    pub fingerprint: Name,
    /// For a security key: which of [`TOUCHED`] and [`VERIFIED`] a signature must have.
    flags: u8,
}

impl Key {
    /// Whether it accepts every signature that `other` does.
    pub fn is_as_lax_as(&self, other: &Self) -> bool {
        self.fingerprint == other.fingerprint && self.flags & !other.flags == 0
    }
}

impl FromStr for Key {
    type Err = Mistake;

    fn from_str(line: &str) -> Result<Self, Mistake> {
        if line.trim().contains('\n') || line.contains("PRIVATE KEY") {
            return Err(Mistake::new("this is not one public key", FORM));
        }
        let words: Vec<&str> = line.split_whitespace().collect();
        let key_at = |at: usize| PublicKey::from_openssh(&words.get(at..at + 2)?.join(" ")).ok();
        let (start, public) = (0..words.len())
            .find_map(|at| Some((at, key_at(at)?)))
            .ok_or_else(|| Mistake::new("this is not an SSH public key", FORM))?;
        check_strength(public.key_data())?;

        let mut flags = TOUCHED;
        for option in words[..start].iter().flat_map(|it| it.split(',')) {
            flags = match &*option.to_ascii_lowercase() {
                "no-touch-required" => flags & !TOUCHED,
                "verify-required" => flags | VERIFIED,
                _ => {
                    let option = option.split('=').next().unwrap_or_default();
                    return Err(Mistake::new(
                        format!("rbacd cannot honour the option `{option}`"),
                        "remove it",
                    ));
                }
            };
        }
        if !is_security_key(public.key_data()) {
            if flags & VERIFIED != 0 {
                return Err(Mistake::new(
                    "only a security key can ask for a PIN",
                    "remove the option",
                ));
            }
            flags = 0;
        }
        Ok(Self { fingerprint: fingerprint(public.key_data()), public, flags })
    }
}

fn check_strength(key: &KeyData) -> Result<(), Mistake> {
    let advice = "make another with `ssh-keygen -t ed25519`";
    match key {
        KeyData::Rsa(rsa) => {
            let modulus = rsa.n().as_bytes().iter().skip_while(|byte| **byte == 0);
            let spare = modulus.clone().next().map_or(0, |first| first.leading_zeros() as usize);
            let bits = 8 * modulus.count() - spare;
            let (least, most) = RSA_BITS.into_inner();
            RSA_BITS.contains(&bits).then_some(()).ok_or_else(|| {
                Mistake::new(
                    format!("this RSA key has {bits} bits, and must have {least} to {most}"),
                    advice,
                )
            })
        }
        _ if key.is_ed25519() || key.is_ecdsa() || is_security_key(key) => Ok(()),
        _ if key.is_certificate() => {
            Err(Mistake::new("this is a certificate", "write the key itself"))
        }
        _ => Err(Mistake::new(
            format!("a key of type `{}` is not accepted", key.algorithm()),
            advice,
        )),
    }
}

pub fn is_security_key(key: &KeyData) -> bool {
    key.is_sk_ed25519() || key.is_sk_ecdsa_p256()
}

pub fn fingerprint(key: &KeyData) -> Name {
    key.fingerprint(HashAlg::Sha256).to_string().into()
}

fn parse(signature: &str) -> Option<SshSig> {
    SshSig::from_pem(Some(signature).filter(|it| it.len() <= SIGNATURE_BYTES)?.trim()).ok()
}

/// The fingerprint of the key that the signature says has made it.
pub fn claimed_by(signature: &str) -> Option<Name> {
    Some(fingerprint(parse(signature)?.public_key()))
}

/// The one of `keys` that made `signature`, or why none did.
pub fn signer<'a>(
    keys: &'a [Key],
    namespace: &str,
    message: &str,
    signature: &str,
) -> Result<&'a Key, &'static str> {
    let signature = parse(signature).ok_or("it is not in the format of `ssh-keygen -Y sign`")?;
    let alike = || keys.iter().filter(|key| key.public.key_data() == signature.public_key());
    let key = alike().next().ok_or("the policy does not have its key for this user")?;
    // The crate lets a signature name another type than its key's, which OpenSSH refuses.
    let types = [signature.algorithm(), key.public.algorithm()];
    if types[0] != types[1] && !types.into_iter().all(|it| it.is_rsa()) {
        return Err("it is of another type than its key");
    }
    (key.public.verify(
        namespace,
        message.as_bytes(),
        padded(&signature).as_ref().unwrap_or(&signature),
    ))
    .map_err(|_| "it is not over this challenge")?;

    // A security key's signature ends in its flags and four bytes of a counter, and covers both.
    let flags = signature.signature_bytes().iter().nth_back(4).copied().unwrap_or_default();
    match alike().fold(0, |all, key| all | key.flags) & !flags {
        0 => Ok(key),
        VERIFIED => Err("the security key did not ask for its PIN"),
        _ => Err("the security key was not touched"),
    }
}

/// Some agents leave out the leading zeros of an RSA signature. OpenSSH puts them back.
fn padded(short: &SshSig) -> Option<SshSig> {
    let modulus = short.public_key().rsa()?.n().as_bytes().iter().skip_while(|byte| **byte == 0);
    let zeros = vec![0; modulus.count().checked_sub(short.signature_bytes().len())?];
    let whole =
        Signature::new(short.algorithm(), [&zeros, short.signature_bytes()].concat()).ok()?;
    SshSig::new(short.public_key().clone(), short.namespace(), short.hash_alg(), whole).ok()
}
