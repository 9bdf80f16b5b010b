//! The two forms that a string can hold: a call, `@name(a,b)`, and substitutions, `a%name%b`.
//!
//! A backslash makes the next character plain in both.

/// Part of a string that is not a call.
pub(super) enum Piece {
    Plain(String),
    Name(String),
}

/// The name and the arguments of a call, given what follows its `@`. They keep their backslashes.
pub(super) fn call(text: &str) -> Result<(&str, Vec<&str>), &'static str> {
    const UNBALANCED: &str = "the brackets of this macro call do not match";
    let Some((open, _)) = marks(text).find(|&(_, mark)| mark == '(') else {
        return Ok((text, Vec::new()));
    };
    let inside = text[open + 1..].strip_suffix(')').ok_or(UNBALANCED)?;
    let (mut arguments, mut start, mut depth) = (Vec::new(), 0, 0_usize);
    for (offset, mark) in marks(inside) {
        match mark {
            '(' => depth += 1,
            ')' => depth = depth.saturating_sub(1),
            ',' if depth == 0 => {
                arguments.push(trim(&inside[start..offset]));
                start = offset + 1;
            }
            _ => {}
        }
    }
    arguments.push(trim(&inside[start..]));
    if depth == 0 { Ok((&text[..open], arguments)) } else { Err(UNBALANCED) }
}

pub(super) fn pieces(text: &str) -> Result<Vec<Piece>, &'static str> {
    let (mut pieces, mut current, mut in_name) = (Vec::new(), String::new(), false);
    let mut characters = text.chars();
    while let Some(character) = characters.next() {
        match character {
            '\\' => current.extend(characters.next()),
            '%' => {
                match std::mem::take(&mut current) {
                    name if in_name => pieces.push(Piece::Name(name)),
                    plain if !plain.is_empty() => pieces.push(Piece::Plain(plain)),
                    _ => {}
                }
                in_name = !in_name;
            }
            _ => current.push(character),
        }
    }
    if in_name {
        return Err("this string has a % with no partner; write \\\\% for a plain one");
    }
    pieces.extend((!current.is_empty()).then_some(Piece::Plain(current)));
    Ok(pieces)
}

/// The characters that no backslash escapes, with their offsets.
fn marks(text: &str) -> impl Iterator<Item = (usize, char)> {
    let mut escaped = false;
    text.char_indices().filter(move |&(_, character)| {
        let is_mark = !escaped;
        escaped = is_mark && character == '\\';
        is_mark
    })
}

/// Without the spaces around it, but for one that is escaped.
fn trim(text: &str) -> &str {
    let text = text.trim_ascii_start();
    let end = text.trim_ascii_end().len();
    let backslashes = text[..end].bytes().rev().take_while(|&byte| byte == b'\\').count();
    &text[..text.len().min(end + backslashes % 2)]
}
