//! Damaged input for the tests of parsers.

const TRIES: usize = 10_000;

/// Gives `accepts` damaged copies of `samples`, and asserts that it takes some and refuses some.
#[track_caller]
pub(crate) fn fuzz(samples: &[&str], mut accepts: impl FnMut(&str) -> bool) {
    let mut random = fastrand::Rng::with_seed(1);
    let mutant = |sample: &&str| mutate(sample.as_bytes(), &mut random);
    let mutants = samples.iter().cycle().take(TRIES).map(mutant);
    let accepted = mutants
        .filter(|bytes| accepts(&String::from_utf8_lossy(bytes)))
        .count();
    assert!((1..TRIES).contains(&accepted), "{accepted} were accepted");
}

/// Damages `bytes` in one to three places.
pub(crate) fn mutate(bytes: &[u8], random: &mut fastrand::Rng) -> Vec<u8> {
    let pieces: [&[u8]; 11] = [
        b"\n",
        b"\0",
        b"../",
        b"\"",
        b"\\",
        b" ",
        b"%",
        b"{",
        "é".as_bytes(),
        b"0",
        b"18446744073709551615",
    ];
    let mut bytes = bytes.to_vec();
    for _ in 0..random.usize(1..4) {
        let at = random.usize(..=bytes.len());
        let end = bytes.len().min(at + random.usize(..40));
        match random.u8(..5) {
            0 => {
                bytes.drain(at..end);
            }
            1 => {
                bytes.splice(at..at, bytes[at..end].to_vec());
            }
            2 => {
                bytes.splice(at..at, random.choice(pieces).unwrap().to_vec());
            }
            _ if at < end => bytes[at] = random.u8(..),
            _ => {}
        }
    }
    bytes
}
