// SPDX-License-Identifier: GPL-2.0

//! The names of UBI volumes, as the source of a mount has them.

/// A volume, by the number of its UBI device and something within that.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum UbiName<'a> {
    /// `ubiX_Y`, or `ubiY` on the first device.
    Number(u32, u32),
    /// `ubiX:NAME` or `ubiX!NAME`. The first device needs no `X`.
    Name(u32, &'a [u8]),
}

/// As in C, which is how UBIFS reads them.
fn number(text: &[u8]) -> Option<u32> {
    let (digits, radix) = match text {
        [b'0', b'x' | b'X', digits @ ..] => (digits, 16),
        [b'0', ..] => (text, 8),
        _ => (text, 10),
    };
    let is_plain = digits.iter().all(u8::is_ascii_hexdigit);
    u32::from_str_radix(core::str::from_utf8(digits).ok().filter(|_| is_plain)?, radix).ok()
}

impl<'a> UbiName<'a> {
    /// The volume that `source` names, if it is spelled like one.
    pub fn parse(source: &'a [u8]) -> Option<Self> {
        let rest = source.strip_prefix(b"ubi")?;
        let (first, rest) =
            rest.split_at(rest.iter().take_while(|it| it.is_ascii_alphanumeric()).count());
        match rest {
            [] => Some(Self::Number(0, number(first)?)),
            [b'_', volume @ ..] => Some(Self::Number(number(first)?, number(volume)?)),
            [b':' | b'!', name @ ..] if !name.is_empty() => {
                Some(Self::Name(if first.is_empty() { 0 } else { number(first)? }, name))
            }
            _ => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::UbiName::{self, Name, Number};

    #[test]
    fn every_spelling_of_ubifs_is_taken() {
        let spellings = [
            ("ubi1_12", Number(1, 12)),
            ("ubi0x1_010", Number(1, 8)),
            ("ubi3", Number(0, 3)),
            ("ubi2:rootfs_data", Name(2, b"rootfs_data")),
            ("ubi2!a:b", Name(2, b"a:b")),
            ("ubi:7", Name(0, b"7")),
            ("ubi!data", Name(0, b"data")),
        ];
        for (source, name) in spellings {
            assert_eq!(UbiName::parse(source.as_bytes()), Some(name), "{source}");
        }
        for other in ["ubi", "ubi0:", "ubi_1", "ubi0_", "ubi0_+1", "ubi0_1x", "ubi.img", "mtd0"] {
            assert_eq!(UbiName::parse(other.as_bytes()), None, "{other}");
        }
    }
}
