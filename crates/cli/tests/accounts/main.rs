//! Accounts from end to end: real relays on both engines, the real command line, and a real browser.

#[macro_use]
mod support;

mod backup;
mod browser;
mod chromium;
mod commands;
mod console;
mod console_browser;
mod description;
mod endings;
mod failures;
mod github;
mod help_desk;
mod history;
mod identities;
mod indexes;
mod keys;
mod life;
mod limits;
mod oidc;
mod people;
mod public_providers;
mod races;
mod real_providers;
mod releases;
mod revocation;
mod rules;
mod sign_in;
mod suspension;
mod team;
