//! A supervised child that is started when it is needed, and after a death only once a growing delay has passed.

use std::time::Duration;

use ractor::{Actor, ActorCell, ActorId, ActorRef};
use tokio::time::Instant;

use crate::quarantine::back_off;

const FIRST_DELAY: Duration = Duration::from_millis(100);
const LONGEST_DELAY: Duration = Duration::from_secs(30);

pub struct Child<A: Actor> {
    running: Option<ActorRef<A::Msg>>,
    deaths: u32,
    restart_at: Instant,
}

impl<A: Actor<Arguments = ()>> Default for Child<A> {
    fn default() -> Child<A> {
        Child { running: None, deaths: 0, restart_at: Instant::now() }
    }
}

impl<A: Actor<Arguments = ()>> Child<A> {
    /// The actor, unless it died a moment ago.
    pub async fn get(&mut self, supervisor: ActorCell, create: impl FnOnce() -> A) -> Option<ActorRef<A::Msg>> {
        if self.running.is_none() && self.restart_at <= Instant::now() {
            self.running = A::spawn_linked(None, create(), (), supervisor).await.ok().map(|(actor, _)| actor);
        }
        self.running.clone()
    }

    pub fn is(&self, id: ActorId) -> bool {
        self.running.as_ref().is_some_and(|actor| actor.get_id() == id)
    }

    /// Since its last success.
    pub fn deaths(&self) -> u32 {
        self.deaths
    }

    pub fn succeeded(&mut self) {
        self.deaths = 0;
    }

    /// Gives the actor up, whether it has died or hangs.
    pub fn retire(&mut self) {
        self.running.take().into_iter().for_each(|actor| actor.kill());
        self.deaths += 1;
        self.restart_at = Instant::now() + back_off(FIRST_DELAY, self.deaths, LONGEST_DELAY);
    }
}

impl<A: Actor> Drop for Child<A> {
    fn drop(&mut self) {
        self.running.take().into_iter().for_each(|actor| actor.kill());
    }
}
