//! Daemons of the first release beside this one's, in a committee of format 1.

mod needs_released;
