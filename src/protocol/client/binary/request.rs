//! Binary requests, checked as memcached checks them and translated to text commands.

use super::{ErrorStatus, HEADER_LEN, Header, REQUEST, Verb, header::big_endian, is_quiet};
use crate::protocol::{
    Command, Expiry, Key, MetaVerb, Op, Put, Refusal, StatsGroup, VERSION,
    client::{
        request::{Limits, Parser, Request, Scratch, Step},
        style::Style,
    },
    key,
};

pub fn parse<'a>(input: &'a [u8], limits: &Limits, scratch: &'a mut Scratch) -> Step<'a> {
    let close =
        |reply| Step { request: Request::Close(reply), used: input.len(), next: Parser::FRAME };
    if input.first() != Some(&REQUEST) {
        return close(b"");
    }
    let Some(header) = input.first_chunk().map(Header::read) else {
        return Parser::FRAME.incomplete(0);
    };
    let Header { context, key_len, extras_len, body_len, .. } = header;
    let Scratch { flags, reply, .. } = scratch;
    reply.clear();
    let verb = Verb::of(context.opcode);
    let Some(value_len) = body_len.checked_sub(key_len + extras_len) else {
        return close(context.refuse(ErrorStatus::UNKNOWN, reply));
    };
    if key_len > key::MAX_LEN || !has_its_shape(verb, &header, value_len) {
        return close(context.refuse(ErrorStatus::INVALID, reply));
    }
    let head_len = HEADER_LEN + extras_len + key_len;
    let Some(head) = input.get(HEADER_LEN..head_len) else { return Parser::FRAME.incomplete(0) };
    let (extras, name) = head.split_at(extras_len);
    let without_value =
        |request| Step { request, used: head_len, next: Parser::skip(value_len, true) };

    let Some(meta_verb) = meta_verb(verb) else {
        return without_value(keyless(verb, &header, extras, name, limits, reply));
    };
    let Some(key) = Key::new(name) else {
        return without_value(Request::invalid(context.refuse(ErrorStatus::INVALID, reply)));
    };
    if value_len > limits.max_value_size {
        let preset = context.refuse(ErrorStatus::TOO_LARGE, reply);
        return without_value(match verb {
            Verb::Set => {
                Request::Forward { command: Command::delete(key), style: Style::TooLarge, preset }
            }
            _ => Request::Refuse(Refusal::TooLarge, preset),
        });
    }
    let used = head_len + value_len;
    let Some(value) = input.get(head_len..used) else { return Parser::FRAME.incomplete(used) };
    // `mg` would use up the right to recache a stale item, which a binary client cannot be given.
    let command = match verb {
        Verb::Get { touch: false, .. } if key.is_text() => {
            Command::classic(key, Op::Get { cas: true })
        }
        Verb::Get { .. } | Verb::Touch if key.is_text() => {
            Command::classic(key, Op::GetAndTouch { cas: true, expiry: expiry(extras) })
        }
        _ => {
            write_flags(verb, key, extras, header.cas, flags);
            Command::meta(meta_verb, key, flags, (meta_verb == MetaVerb::Set).then_some(value))
        }
    };
    let request = Request::Forward { command, style: Style::Binary(context), preset: b"" };
    Step { request, used, next: Parser::FRAME }
}

fn has_its_shape(verb: Verb, header: &Header, value_len: usize) -> bool {
    let shape = (header.extras_len, header.key_len, value_len);
    match verb {
        Verb::Get { touch: false, .. } | Verb::Delete => matches!(shape, (0, 1.., 0)),
        Verb::Get { touch: true, .. } | Verb::Touch => matches!(shape, (4, 1.., 0)),
        Verb::Set | Verb::Add | Verb::Replace => matches!(shape, (8, 1.., _)),
        Verb::Append | Verb::Prepend => matches!(shape, (0, 1.., _)),
        Verb::Increment | Verb::Decrement => matches!(shape, (20, 1.., 0)),
        Verb::Flush => matches!(shape, (0 | 4, 0, 0)),
        Verb::Noop | Verb::Version | Verb::Quit => shape == (0, 0, 0),
        Verb::Stat => matches!(shape, (0, _, 0)),
        Verb::Unknown => true,
    }
}

fn meta_verb(verb: Verb) -> Option<MetaVerb> {
    match verb {
        Verb::Get { .. } | Verb::Touch => Some(MetaVerb::Get),
        Verb::Set | Verb::Add | Verb::Replace | Verb::Append | Verb::Prepend => Some(MetaVerb::Set),
        Verb::Delete => Some(MetaVerb::Delete),
        Verb::Increment | Verb::Decrement => Some(MetaVerb::Arithmetic),
        Verb::Flush | Verb::Noop | Verb::Version | Verb::Stat | Verb::Quit | Verb::Unknown => None,
    }
}

/// A request that concerns no item.
fn keyless<'a>(
    verb: Verb,
    header: &Header,
    extras: &[u8],
    name: &[u8],
    limits: &Limits,
    reply: &'a mut Vec<u8>,
) -> Request<'a> {
    let context = header.context;
    let style = Style::Binary(context);
    match verb {
        Verb::Noop => Request::Answer(context.confirm(b"", reply)),
        Verb::Version => Request::Answer(context.confirm(VERSION.as_bytes(), reply)),
        Verb::Quit if is_quiet(context.opcode) => Request::Quit(b""),
        Verb::Quit => Request::Quit(context.confirm(b"", reply)),
        Verb::Flush if limits.allow_flush => Request::Flush { delay: expiry(extras), style },
        Verb::Flush => Request::ForbiddenFlush(context.refuse(ErrorStatus::FORBIDDEN, reply)),
        Verb::Stat if name == b"reset" => Request::Stats { group: StatsGroup::Empty, style },
        Verb::Stat => match StatsGroup::named(name) {
            Some(group) => Request::Stats { group, style },
            None => Request::invalid(context.refuse(ErrorStatus::NOT_FOUND, reply)),
        },
        _ => Request::invalid(context.refuse(ErrorStatus::UNKNOWN, reply)),
    }
}

/// A binary expiry is unsigned, and a text one is signed. Those beyond it are as good as never.
fn expiry(bytes: &[u8]) -> Expiry {
    Expiry(big_endian(bytes).try_into().unwrap_or(i32::MAX))
}

/// `extras` has the length that [`has_its_shape`] demands.
fn write_flags(verb: Verb, key: Key<'_>, extras: &[u8], cas: u64, out: &mut Vec<u8>) {
    let field = |range: std::ops::Range<usize>| extras.get(range).unwrap_or_default();
    out.clear();
    out.put(key.echo_flag().as_bytes());
    match verb {
        Verb::Get { touch: false, .. } => out.put(b" v f c"),
        Verb::Get { touch: true, .. } => out.put(b" v f c T").number(expiry(extras).0),
        Verb::Touch => out.put(b" f c T").number(expiry(extras).0),
        Verb::Set | Verb::Add | Verb::Replace => {
            out.put(b" c F")
                .number(big_endian(field(0..4)))
                .put(b" T")
                .number(expiry(field(4..8)).0);
            // With a CAS number all three are compare-and-swap.
            out.put(match (verb, cas) {
                (Verb::Add, 0) => b" ME",
                (Verb::Replace, 0) => b" MR",
                _ => b"",
            })
        }
        Verb::Append => out.put(b" c MA"),
        Verb::Prepend => out.put(b" c MP"),
        Verb::Increment | Verb::Decrement => {
            out.put(if verb == Verb::Increment { b" v c MI D" } else { b" v c MD D" });
            out.number(big_endian(field(0..8)));
            match field(16..20) {
                [0xff, 0xff, 0xff, 0xff] => &mut *out,
                life => out
                    .put(b" J")
                    .number(big_endian(field(8..16)))
                    .put(b" N")
                    .number(expiry(life).0),
            }
        }
        _ => &mut *out,
    };
    if cas != 0 && !matches!(verb, Verb::Get { .. } | Verb::Touch) {
        out.put(b" C").number(cas);
    }
}
