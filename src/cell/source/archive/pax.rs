//! The extended headers of the POSIX tar format, which hold what does not fit in a header block.

/// A tar file is a series of blocks of this size.
pub(super) const BLOCK: usize = 512;

/// The keys and values of one entry's extended header.
#[derive(Default)]
pub(super) struct Records(Vec<(Vec<u8>, Vec<u8>)>);

impl Records {
    /// Parses lines of the form `LENGTH KEY=VALUE`, where a value may have newlines in it.
    pub(super) fn parse(mut text: &[u8]) -> Option<Self> {
        let mut records = Vec::new();
        while text.first().is_some_and(|&byte| byte != 0) {
            let space = memchr::memchr(b' ', text)?;
            let record = text.split_off(..usize::try_from(number(&text[..space])?).ok()?)?;
            let pair = record.get(space + 1..)?.strip_suffix(b"\n")?;
            let equals = memchr::memchr(b'=', pair)?;
            records.push((pair[..equals].to_vec(), pair[equals + 1..].to_vec()));
        }
        Some(Self(records))
    }

    /// The last value of `key`. An empty one means that the key is not set.
    pub(super) fn get(&self, key: &str) -> Option<&[u8]> {
        let (_, value) = self.0.iter().rfind(|record| record.0 == key.as_bytes())?;
        (!value.is_empty()).then_some(value)
    }

    /// The values of all of `keys`, in the order of the header.
    pub(super) fn values_of(&self, keys: &[&str]) -> impl Iterator<Item = &[u8]> {
        let is_wanted = |found: &[u8]| keys.iter().any(|key| key.as_bytes() == found);
        let wanted = self.0.iter().filter(move |record| is_wanted(&record.0));
        wanted.map(|(_, value)| value.as_slice())
    }
}

pub(super) fn number(digits: &[u8]) -> Option<u64> {
    str::from_utf8(digits).ok()?.parse().ok()
}
