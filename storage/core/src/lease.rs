//! A lease on one dataset, so that two daemons do not do the same work. Only the pointer's CAS protects data: a
//! lease that is held twice, as with skewed clocks, wastes work and nothing more.

use std::sync::Arc;
use std::time::Duration;

use rustix::process::{Pid, test_kill_process};
use serde::{Deserialize, Serialize};

use crate::{Clock, Entropy, Error, Key, Result, Store, Swap, document};

#[derive(Serialize, Deserialize)]
struct Claim {
    owner: String,
    expires_at_ms: u64,
    /// Lets a restarted daemon see that its predecessor is dead, without waiting for the expiry.
    #[serde(default)]
    process: Option<Process>,
}

#[derive(Clone, Serialize, Deserialize)]
struct Process {
    /// Process ids compare only within one boot and one namespace.
    namespace: String,
    id: i32,
}

/// Who takes leases.
#[derive(Clone)]
pub struct Owner {
    name: String,
    process: Option<Process>,
}

impl Owner {
    pub fn named(name: String) -> Owner {
        Owner { name, process: None }
    }

    pub fn this_process(entropy: &Entropy) -> Owner {
        let (host, id) = (rustix::system::uname().nodename().to_string_lossy().into_owned(), std::process::id());
        let boot = std::fs::read_to_string("/proc/sys/kernel/random/boot_id").ok();
        let namespace = boot
            .zip(std::fs::read_link("/proc/self/ns/pid").ok())
            .map(|(boot, pids)| format!("{} {}", boot.trim(), pids.display()));
        Owner {
            name: format!("{host}:{id}:{:08x}", entropy.draw() as u32),
            process: namespace.map(|namespace| Process { namespace, id: id as i32 }),
        }
    }

    fn knows_dead(&self, other: Option<&Process>) -> bool {
        let neighbour = other.filter(|other| self.process.as_ref().is_some_and(|own| own.namespace == other.namespace));
        neighbour
            .and_then(|other| Pid::from_raw(other.id.max(0)))
            .is_some_and(|id| test_kill_process(id) == Err(rustix::io::Errno::SRCH))
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Tenure {
    Held,
    Elsewhere { owner: String, remaining: Duration },
}

#[derive(Clone)]
pub struct Lease {
    store: Store,
    key: Key,
    owner: Owner,
    clock: Arc<dyn Clock>,
    entropy: Entropy,
}

impl Lease {
    pub fn new(store: &Store, ref_name: &str, owner: &Owner, clock: Arc<dyn Clock>, entropy: Entropy) -> Result<Lease> {
        Ok(Lease {
            store: store.clone(),
            key: Key::new(format!("compactd/leases/{ref_name}.json"))?,
            owner: owner.clone(),
            clock,
            entropy,
        })
    }

    /// Takes or renews the lease for `duration` from now, unless someone else has it.
    pub async fn hold(&self, duration: Duration) -> Result<Tenure> {
        self.store.check_conditional_writes(&self.entropy).await?;
        let lock = self.store.lock_directory_of(&self.key).await?;
        // After a swap that did not clearly land, the second look tells who has the lease.
        let mut doubt = Error::io("write", &self.key, "the lease keeps changing");
        for _ in 0..2 {
            let (stored, now) = (self.store.get(&self.key, document::MAX_BYTES).await?, self.clock.now());
            // An unreadable lease is nobody's; otherwise it would stop all work for good.
            let claim = stored.as_ref().and_then(|stored| document::decode::<Claim>(&self.key, &stored.bytes).ok());
            if let Some(claim) =
                claim.filter(|claim| claim.owner != self.owner.name && !self.owner.knows_dead(claim.process.as_ref()))
            {
                let remaining = Duration::from_millis(claim.expires_at_ms).saturating_sub(now);
                if !remaining.is_zero() {
                    return Ok(Tenure::Elsewhere { owner: claim.owner, remaining });
                }
            }
            let claim = Claim {
                owner: self.owner.name.clone(),
                expires_at_ms: (now + duration).as_millis() as u64,
                process: self.owner.process.clone(),
            };
            match self.store.swap(&lock, &self.key, stored.as_ref(), &document::encode(&claim)?).await? {
                Swap::Done => return Ok(Tenure::Held),
                Swap::Rejected => {}
                Swap::Unknown(error) => doubt = error,
            }
        }
        Err(doubt)
    }

    /// Lets the lease expire now, if it is ours.
    pub async fn release(&self) -> Result<()> {
        self.hold(Duration::ZERO).await.map(drop)
    }
}
