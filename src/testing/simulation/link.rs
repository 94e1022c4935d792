//! One instance's way to the cloud, on which calls are slow, fail, arrive late or never return.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::time::{Instant, sleep, sleep_until};
use tokio_util::sync::CancellationToken;

use super::world::World;
use crate::runtime::lock;

#[derive(Clone, Debug)]
pub struct Link {
    pub world: Arc<Mutex<World>>,
    pub killed: CancellationToken,
    frozen_until: Arc<Mutex<Instant>>,
    /// A fault, and the calls that are still to pass before it.
    planned: Arc<Mutex<Option<(PlannedFault, u32)>>>,
}

#[derive(Clone, Copy, Debug)]
pub enum PlannedFault {
    /// The instance stands still for this long, and then makes its call.
    Freeze(Duration),
    /// The instance dies, and its last call takes effect this much later.
    Die(Duration),
}

enum Fate {
    Answered,
    Dropped,
    ReplyLost,
    /// The client repeats a call whose reply was lost, and so meets its own effect.
    Repeated,
    Late(Duration),
}

impl Link {
    pub fn new(world: Arc<Mutex<World>>) -> Self {
        Self {
            world,
            killed: CancellationToken::new(),
            frozen_until: Arc::new(Mutex::new(Instant::now())),
            planned: Arc::default(),
        }
    }

    pub fn plan(&self, fault: PlannedFault, after_calls: u32) {
        *lock(&self.planned) = Some((fault, after_calls));
    }

    fn fault(&self) -> Option<PlannedFault> {
        let mut planned = lock(&self.planned);
        let (fault, calls) = planned.take()?;
        *planned = calls.checked_sub(1).map(|calls| (fault, calls));
        planned.is_none().then_some(fault)
    }

    /// Makes a call that has `effect`. `None` is a timeout, which tells nothing about the effect.
    pub async fn call<T>(&self, effect: impl Fn(&mut World) -> T + Send + 'static) -> Option<T> {
        let fault = self.fault();
        if let Some(PlannedFault::Freeze(length)) = fault {
            *lock(&self.frozen_until) = Instant::now() + length;
        }
        self.travel().await;
        let fate = if let Some(PlannedFault::Die(delay)) = fault {
            self.killed.cancel();
            Fate::Late(delay)
        } else {
            self.fate()
        };
        if let Fate::Repeated = fate {
            effect(&mut lock(&self.world));
            self.travel().await;
        }
        let reply = match fate {
            Fate::Answered | Fate::Repeated => Some(effect(&mut lock(&self.world))),
            Fate::Dropped => None,
            Fate::ReplyLost => Some(effect(&mut lock(&self.world))).and(None),
            Fate::Late(delay) => {
                let world = Arc::clone(&self.world);
                tokio::spawn(async move {
                    sleep(delay).await;
                    effect(&mut lock(&world));
                });
                None
            }
        };
        self.travel().await;
        reply
    }

    fn fate(&self) -> Fate {
        let world = &mut *lock(&self.world);
        if !world.happens(world.faults.call) {
            return Fate::Answered;
        }
        match world.rng.u8(..6) {
            0 => Fate::Dropped,
            1 => Fate::ReplyLost,
            2 => Fate::Late(world.seconds(1..120)),
            _ => Fate::Repeated,
        }
    }

    /// Half of a round trip. A process is killed or frozen here, which is between any two calls and
    /// between any call and its reply.
    async fn travel(&self) {
        let latency = {
            let world = &mut *lock(&self.world);
            if world.happens(world.faults.kill) {
                self.killed.cancel();
            }
            if world.happens(world.faults.freeze) {
                let length = if world.rng.bool() { world.seconds(2..60) } else { Duration::from_secs(3_600) };
                *lock(&self.frozen_until) = Instant::now() + length;
            }
            if world.happens(world.faults.call) { world.seconds(1..20) } else { world.latency() }
        };
        sleep(latency).await;
        let thaw = *lock(&self.frozen_until);
        if thaw > Instant::now() {
            sleep_until(thaw).await;
        }
        if self.killed.is_cancelled() {
            std::future::pending::<()>().await;
        }
    }
}
