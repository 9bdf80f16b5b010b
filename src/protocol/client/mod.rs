//! The proxy's side of a conversation with a client.
//!
//! `parser` turns the client's bytes into a `request`, through `text`, `meta` or `binary`. Each request has a `style`,
//! which later turns the server's reply into what that client expects. Where a password is needed, `login` comes first.

mod binary;
mod echo;
mod line;
pub mod login;
mod meta;
mod parser;
mod request;
mod style;
mod text;

pub use self::{
    parser::parse,
    request::{Limits, Parser, Request, Scratch, Step},
    style::{Fault, Style},
};
