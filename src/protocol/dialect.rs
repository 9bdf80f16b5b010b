//! The forms that the meta protocol has had, which decide how a command is written.

/// How much of the meta protocol a server knows.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub enum Meta {
    /// It would run the value of an `ms` as commands.
    None,
    /// 1.6.0 to 1.6.9: `ms` takes its length in a flag, and there are no base64 keys.
    Draft,
    /// 1.6.10 to 1.6.12: as in the draft, `ms` returns no true CAS number and `md` compares none.
    Early,
    Stable,
    /// From 1.6.27: the flag `E` sets an item's CAS number.
    ChosenCas,
}
