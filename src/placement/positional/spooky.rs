//! Bob Jenkins's SpookyHash V2 with mcrouter's seed, which decides whether a weighted server accepts a key.

const SEED: u64 = 0xFACE_2014;
const FILLER: u64 = 0xDEAD_BEEF_DEAD_BEEF;
/// The long form takes this many bytes at a time, and is used from two such blocks on.
const BLOCK: usize = 96;

pub(super) fn spooky32(text: &[u8]) -> u32 {
    (if text.len() < 2 * BLOCK { short(text) } else { long(text) }) as u32
}

fn short(text: &[u8]) -> u64 {
    let mut state = [SEED, SEED, FILLER, FILLER];
    let (blocks, rest) = text.as_chunks::<16>();
    for (index, block) in blocks.iter().enumerate() {
        if index % 2 == 1 {
            add(&mut state[..2], words::<2>(block));
            continue;
        }
        add(&mut state[2..], words::<2>(block));
        for (step, turn) in [50, 52, 30, 41, 54, 48, 38, 37, 62, 34, 5, 36].into_iter().enumerate()
        {
            let (a, c, d) = (step % 4, (step + 2) % 4, (step + 3) % 4);
            state[c] = state[c].rotate_left(turn).wrapping_add(state[d]);
            state[a] ^= state[c];
        }
    }
    state[3] = state[3].wrapping_add((text.len() as u64) << 56);
    add(&mut state[2..], if rest.is_empty() { [FILLER; 2] } else { words(rest) });
    for (step, turn) in [15, 52, 26, 51, 28, 9, 47, 54, 32, 25, 63].into_iter().enumerate() {
        let (c, d) = ((step + 2) % 4, (step + 3) % 4);
        state[d] ^= state[c];
        state[c] = state[c].rotate_left(turn);
        state[d] = state[d].wrapping_add(state[c]);
    }
    state[0]
}

fn long(text: &[u8]) -> u64 {
    let mut state: [u64; 12] = std::array::from_fn(|index| [SEED, SEED, FILLER][index % 3]);
    let (blocks, rest) = text.as_chunks::<BLOCK>();
    for block in blocks {
        let turns = [11, 32, 43, 31, 17, 28, 39, 57, 55, 54, 22, 46];
        for (this, (word, turn)) in words::<12>(block).into_iter().zip(turns).enumerate() {
            let [next, second, tenth, last] = [1, 2, 10, 11].map(|offset| (this + offset) % 12);
            state[this] = state[this].wrapping_add(word);
            state[second] ^= state[tenth];
            state[last] ^= state[this];
            state[this] = state[this].rotate_left(turn);
            state[last] = state[last].wrapping_add(state[next]);
        }
    }
    let mut padded = words::<12>(rest);
    padded[11] |= (rest.len() as u64) << 56;
    add(&mut state, padded);
    for _ in 0..3 {
        let turns = [44, 15, 34, 21, 38, 33, 10, 13, 38, 53, 42, 54];
        for (this, turn) in turns.into_iter().enumerate() {
            let [next, second, last] = [1, 2, 11].map(|offset| (this + offset) % 12);
            state[last] = state[last].wrapping_add(state[next]);
            state[second] ^= state[last];
            state[next] = state[next].rotate_left(turn);
        }
    }
    state[0]
}

/// `bytes` as little-endian numbers, padded with zeros to fill all `N`.
fn words<const N: usize>(bytes: &[u8]) -> [u64; N] {
    let mut words = [[0; 8]; N];
    words.as_flattened_mut()[..bytes.len()].copy_from_slice(bytes);
    words.map(u64::from_le_bytes)
}

fn add<const N: usize>(state: &mut [u64], words: [u64; N]) {
    state.iter_mut().zip(words).for_each(|(sum, word)| *sum = sum.wrapping_add(word));
}
