//! Lets a test make one task panic. A release build has none of this.

/// Panics if the variable `COVENANT_PANIC_IN_TASK` holds `name`.
#[cfg(debug_assertions)]
pub(super) fn inject(name: &str) {
    if std::env::var_os("COVENANT_PANIC_IN_TASK").is_some_and(|wanted| wanted == name) {
        panic!("a test asked for this panic");
    }
}

#[cfg(not(debug_assertions))]
pub(super) fn inject(_name: &str) {}
