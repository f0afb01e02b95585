//! Who keeps a transient mount up. Once nobody does, nobody can again, since it is ending.

use parking_lot::Mutex;

pub(super) struct Users(Mutex<Count>);

struct Count {
    /// The process that started the mount, which counts until it attaches or gives up.
    starter: Option<u32>,
    attached: usize,
    /// The build server that is counted among them, if any.
    build_server: Option<u32>,
}

impl Count {
    fn is_zero(&self) -> bool {
        self.starter.is_none() && self.attached == 0
    }
}

impl Users {
    pub(super) fn new(starter: u32) -> Self {
        Self(Mutex::new(Count {
            starter: Some(starter),
            attached: 0,
            build_server: None,
        }))
    }

    /// False if it is too late.
    pub(super) fn attach(&self, pid: u32) -> bool {
        let mut count = self.0.lock();
        if count.is_zero() {
            return false;
        }
        count.starter.take_if(|starter| *starter == pid);
        count.attached += 1;
        true
    }

    /// Attaches the build server `pid`. False if it is too late, or if it is attached already.
    pub(super) fn attach_build_server(&self, pid: u32) -> bool {
        let is_new = self.0.lock().build_server.replace(pid) != Some(pid);
        is_new && self.attach(pid)
    }

    /// True if that was the last user.
    pub(super) fn detach(&self) -> bool {
        let mut count = self.0.lock();
        count.attached -= 1;
        count.is_zero()
    }

    /// True if the starter never attached, and was the last user.
    pub(super) fn give_up_on_starter(&self) -> bool {
        let mut count = self.0.lock();
        count.starter.take().is_some() && count.is_zero()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nobody_attaches_after_the_last_has_left() {
        let users = Users::new(1);
        assert!(users.attach(1));
        assert!(!users.give_up_on_starter());
        assert!(users.detach());
        assert!(!users.attach(2));
    }

    #[test]
    fn a_visitor_who_leaves_before_the_starter_comes_does_not_end_it() {
        let users = Users::new(1);
        assert!(users.attach(2));
        assert!(!users.detach());
        assert!(users.give_up_on_starter());
        assert!(!users.attach(3));
    }
}
