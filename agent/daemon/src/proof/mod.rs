//! Having a client prove who is asking. The core is not held meanwhile.

mod conversation;
mod pam;

use std::time::Duration;

pub use pam::serve_as_helper;
use rbac_engine::{Order, Proof};
use rbac_policy::keys;
use rbac_protocol::proof::{Answer, Frame};
use rbac_terms::{Authentication, Challenge, Deed, NAMESPACE, Name, Reason, Refusal};
use tokio::time::timeout;

use crate::audit::notes::about_role;
use crate::background;
use crate::channel::{self, Channel};
use crate::daemon::Daemon;
use crate::failure::{Claim, Failure};

/// For a signature, or for a whole conversation.
const PATIENCE: Duration = Duration::from_secs(120);

/// How far a connection has come.
pub enum Proving {
    Impossible,
    Offered,
    /// Good for this user and this deed alone, and gone with the connection.
    Done {
        user: Name,
        deed: Box<Deed>,
        proof: Proof,
        /// The order that has been signed, and its signature.
        seal: Option<Box<(Order, String)>>,
    },
}

/// `peer_uid` is that of the process that asks, which may be root's.
pub async fn obtain(
    daemon: &Daemon,
    channel: &mut Channel,
    claim: Claim,
    peer_uid: u32,
) -> Result<Proving, Failure> {
    let trail = Trail { daemon, claim: &claim, peer_uid };
    let (mut proof, mut seal) = (Proof::default(), None);
    if !claim.demand.keys.is_empty() {
        let nonce = channel::nonce()?;
        let order = claim.order.clone().map(|order| Order { nonce: nonce.clone(), ..order });
        let (host, user, deed) =
            (rbac_host::name()?.to_string(), claim.user.clone(), claim.deed.clone());
        let challenge = order
            .as_ref()
            .map_or(Challenge { host, user, deed, nonce, order: None }, Order::challenge);
        if let Some(signed) = in_time(signature(channel, challenge, &claim)).await.transpose() {
            trail
                .write(Authentication::Key, signed.as_ref().map(|(key, _)| Some(key)), false)
                .await;
            let (key, signature) = signed?;
            (proof.key, seal) = (Some(key), order.map(|order| (order, signature).into()));
        }
    }
    if claim.demand.pam {
        let mut attempt = match daemon.attempts.begin(claim.uid).map_err(Failure::from) {
            Ok(attempt) => attempt,
            Err(crowded) => {
                trail.write(Authentication::Pam, Err(&crowded), false).await;
                return Err(crowded);
            }
        };
        let passed = in_time(conversation::hold(daemon, channel, &claim, &mut attempt)).await;
        trail
            .write(Authentication::Pam, passed.as_ref().map(|()| None), attempt.is_charged())
            .await;
        passed?;
        attempt.succeed();
        proof.pam = true;
    }
    Ok(Proving::Done { user: claim.user, deed: claim.deed.into(), proof, seal })
}

/// The fingerprint of the key that signs, and its signature. `None` if the client may give none, and does so.
async fn signature(
    channel: &mut Channel,
    challenge: Challenge,
    claim: &Claim,
) -> Result<Option<(Name, String)>, Failure> {
    let (text, accepted, optional) =
        (challenge.to_string(), claim.demand.keys.clone(), claim.is_optional);
    let keys = accepted.iter().map(|key| key.fingerprint.clone()).collect();
    let answer = ask(
        channel,
        &Frame::Sign { challenge: challenge.into(), text: text.clone(), keys, optional },
    )
    .await?;
    if optional && answer.text.is_empty() {
        return Ok(None);
    }
    background::run(move || match keys::signer(&accepted, NAMESPACE, &text, &answer.text) {
        Ok(key) => Ok(Some((key.fingerprint.clone(), answer.text.trim().into()))),
        Err(why) => Err(failed(format!("the signature is refused: {why}"))),
    })
    .await
}

async fn ask(channel: &mut Channel, frame: &Frame) -> Result<Answer, Failure> {
    let none = || failed("the client gave no answer".into());
    channel.send(frame).await.map_err(|_| none())?;
    // The parser's error could quote a password.
    serde_json::from_slice(&channel.receive().await.map_err(|_| none())?).map_err(|_| none())
}

async fn in_time<T>(proving: impl Future<Output = Result<T, Failure>>) -> Result<T, Failure> {
    let late = |_| failed(format!("no proof came within {} seconds", PATIENCE.as_secs()));
    timeout(PATIENCE, proving).await.map_err(late)?
}

fn failed(message: String) -> Failure {
    Refusal::new(Reason::ProofFailed, message, "try again; each failure is logged").into()
}

struct Trail<'a> {
    daemon: &'a Daemon,
    claim: &'a Claim,
    peer_uid: u32,
}

impl Trail<'_> {
    /// What `is_paced` cannot flood the log, so no flood of other records may hide it.
    async fn write(
        &self,
        method: Authentication,
        outcome: Result<Option<&Name>, &Failure>,
        is_paced: bool,
    ) {
        let Claim { user, uid, deed, .. } = self.claim;
        let about = |role: &str| about_role("authenticate", user, *uid, role);
        let record = match deed {
            Deed::Activate { roles, .. } => about(&roles.join(",")),
            Deed::Approve { request, role, .. } | Deed::Reject { request, role, .. } => {
                about(role).number("rbac_id", *request)
            }
            Deed::Confirm { .. } => about(""),
            Deed::Request(asking) => about(&asking.role),
            Deed::Raise(rbac_terms::Raising { event, .. }) | Deed::Reset { event, .. } => {
                about(event.role().map_or("", |it| it)).quoted("event", event.to_string())
            }
        };
        let record = record.number("peer_uid", self.peer_uid).word("method", method.to_string());
        let record = match outcome {
            Ok(key) => record.quoted_if_any("fp", key.map(|it| it.as_bytes())).result(true),
            Err(Failure::Refused(refusal)) => record.word("reason", &refusal.reason).result(false),
            Err(_) => record.word("reason", Reason::ProofFailed.name()).result(false),
        };
        let mut core = self.daemon.core.lock().await;
        if outcome.is_ok() || is_paced {
            core.log(record);
        } else {
            core.log_throttled(*uid, record);
        }
    }
}
