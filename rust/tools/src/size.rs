// SPDX-License-Identifier: GPL-2.0

//! Sizes as people type them.

const UNITS: [(&str, u32); 4] = [("k", 10), ("m", 20), ("g", 30), ("t", 40)];
const HINT: &str = "write a size as 128KiB, 128k, 131072 or 0x20000";

/// Reads a number of bytes. Every unit is a power of 1024, as in a flash data sheet.
pub fn parse(text: &str) -> Result<u64, String> {
    let text = text.trim().to_ascii_lowercase();
    let (text, radix) = text.strip_prefix("0x").map_or((&*text, 10), |hex| (hex, 16));
    let (digits, unit) =
        text.split_at(text.find(|c: char| !c.is_digit(radix)).unwrap_or(text.len()));
    let shift = match unit.trim_start() {
        "" | "b" => Some(0),
        unit => UNITS.iter().find_map(|&(letter, shift)| {
            matches!(unit.strip_prefix(letter)?, "" | "b" | "i" | "ib").then_some(shift)
        }),
    };
    let shift = shift.filter(|_| !digits.is_empty()).ok_or(HINT)?;
    let bytes = u64::from_str_radix(digits, radix).ok().and_then(|it| it.checked_mul(1 << shift));
    bytes.ok_or_else(|| "it is too large".into())
}

/// The same for the size of a page or a block.
pub fn parse_u32(text: &str) -> Result<u32, String> {
    u32::try_from(parse(text)?).map_err(|_| "it is too large".into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_gives_the_same_size() {
        for text in ["128KiB", "128k", "128K", "128 kB", "131072", "131072B", "0x20000", "0X80k"] {
            assert_eq!(parse(text), Ok(128 << 10), "{text}");
        }
        assert_eq!(parse("0x1b"), Ok(27));
        assert_eq!(parse("010"), Ok(10));
        assert_eq!(parse("8GiB"), Ok(8 << 30));
    }

    #[test]
    fn refuses_what_is_no_size() {
        for text in ["", "k", "0x", "-1", "+1", "1.5M", "12q", "1kk", "1 2", "１"] {
            assert_eq!(parse(text), Err(HINT.into()), "{text}");
        }
        assert_eq!(parse("16777216T"), Err("it is too large".into()));
        assert_eq!(parse_u32("4G"), Err("it is too large".into()));
    }
}
