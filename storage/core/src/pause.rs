//! A switch that stops running tasks where they are, and lets them go on later.

use tokio::sync::watch;

/// While it is on, a task waits at its next read or write.
#[derive(Debug, Default)]
pub struct Pause(watch::Sender<bool>);

impl Pause {
    /// Switches it on or off.
    pub fn set(&self, is_on: bool) {
        self.0.send_replace(is_on);
    }

    /// Whether tasks wait for it.
    pub fn is_on(&self) -> bool {
        *self.0.borrow()
    }

    pub(crate) async fn wait_until_off(&self) {
        if self.is_on() {
            // This fails only when the sender is gone, and we are the sender.
            let _ = self.0.subscribe().wait_for(|is_on| !is_on).await;
        }
    }
}
