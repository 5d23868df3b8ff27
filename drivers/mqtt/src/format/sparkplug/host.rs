//! The primary host application, for which an edge node waits (Sparkplug 3.0, 5.4).

use serde::Deserialize;

pub(super) struct PrimaryHost {
    pub(super) id: String,
    pub(super) is_online: bool,
    /// The time in the latest STATE that said "online".
    online_at: u64,
}

#[derive(Deserialize)]
struct State {
    online: bool,
    timestamp: u64,
}

impl PrimaryHost {
    pub(super) fn new(id: String) -> Self {
        Self {
            id,
            is_online: false,
            online_at: 0,
        }
    }

    pub(super) fn topic(&self) -> String {
        format!("{}/STATE/{}", super::NAMESPACE, self.id)
    }

    pub(super) fn handle_state(&mut self, payload: &[u8]) {
        match serde_json::from_slice::<State>(payload) {
            // It is the last will of one of the host's earlier connections.
            Ok(state) if state.timestamp < self.online_at => {}
            Ok(state) => {
                self.is_online = state.online;
                if state.online {
                    self.online_at = state.timestamp;
                }
            }
            Err(_) => tracing::warn!("the message at {} is no STATE of Sparkplug 3", self.topic()),
        }
    }
}
