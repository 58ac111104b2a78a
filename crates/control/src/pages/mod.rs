//! The public listener's pages.

mod callback;
pub mod front;
pub mod provider;
pub mod sign_in;
