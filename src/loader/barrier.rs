//! Makes files that are loaded together share their jobs.

use tokio::sync::watch;

/// A place in a group of files. None of them asks for a job until every clone has been dropped or
/// has had its file staged.
#[derive(Clone)]
pub struct BatchBarrier {
    everyone: watch::Sender<()>,
    member: watch::Receiver<()>,
}

impl Default for BatchBarrier {
    fn default() -> Self {
        let (everyone, member) = watch::channel(());
        Self { everyone, member }
    }
}

impl BatchBarrier {
    /// Counts the files that are not staged yet, without joining the group.
    pub fn unstaged(&self) -> impl Fn() -> usize + use<> {
        let everyone = self.everyone.clone();
        move || everyone.receiver_count()
    }

    pub(super) async fn wait(self) {
        drop(self.member);
        self.everyone.closed().await;
    }
}
