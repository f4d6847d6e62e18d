//! Waiting for a condition. No test sleeps in the hope that something has happened.

/// Waits until the expression is true, and fails after a minute and a half.
macro_rules! until {
    ($holds:expr) => {
        $crate::rig::until_some!($holds.then_some(()), stringify!($holds))
    };
}

/// Waits until the expression is `Some`, and gives what is in it. Fails after a minute and a half.
macro_rules! until_some {
    ($value:expr) => {
        $crate::rig::until_some!($value, stringify!($value))
    };
    ($value:expr, $text:expr) => {{
        let deadline = std::time::Instant::now() + std::time::Duration::from_secs(90);
        loop {
            let value = $value;
            if let Some(value) = value {
                break value;
            }
            assert!(
                std::time::Instant::now() < deadline,
                "never held: {}",
                $text
            );
            tokio::time::sleep(std::time::Duration::from_millis(20)).await;
        }
    }};
}

pub(crate) use {until, until_some};
