//! Reads what xfstests' `check` prints.

use super::results::Verdict;

/// What has been printed about one test.
#[derive(Debug, PartialEq, Eq)]
pub struct Entry<'a> {
    pub name: &'a str,
    /// Nothing while the test runs.
    pub verdict: Option<Verdict>,
}

/// The tests that have begun, in order.
pub fn parse(output: &str) -> Vec<Entry<'_>> {
    let mut entries: Vec<(&str, String)> = Vec::new();
    let mut ended = false;
    for line in output.split_inclusive('\n') {
        let word = line.split(char::is_whitespace).next().unwrap_or_default();
        if is_test(word) && word.len() < line.len() {
            entries.push((word, line[word.len()..].into()));
        } else if line.starts_with("Ran: ") || line.starts_with("Passed all ") {
            ended = true;
            break;
        } else if let Some((_, said)) = entries.last_mut() {
            said.push_str(line);
        }
    }
    // Only what comes next shows that nothing more will be said of a test.
    let finished = if ended { entries.len() } else { entries.len().saturating_sub(1) };
    let entry = |(at, (name, said)): (usize, (_, String))| Entry {
        name,
        verdict: (at < finished).then(|| judge(&said)),
    };
    entries.into_iter().enumerate().map(entry).collect()
}

fn is_test(word: &str) -> bool {
    word.split_once('/').is_some_and(|(group, number)| {
        let is_group = !group.is_empty() && group.bytes().all(|it| it.is_ascii_alphanumeric());
        is_group && number.len() >= 3 && number.bytes().all(|it| it.is_ascii_digit())
    })
}

/// `check` gives a test's time only if it passed. Whatever is not understood is a failure.
fn judge(said: &str) -> Verdict {
    // The time of an earlier run may come first.
    let said = match said.split_once(" ... ") {
        Some((earlier, rest)) if seconds(earlier).is_some() => rest,
        _ => said,
    };
    let one_line = |text: &str| text.split_whitespace().collect::<Vec<_>>().join(" ");
    if let Some(seconds) = seconds(said) {
        Verdict::Passed(seconds)
    } else if let Some(reason) = said.trim_start().strip_prefix("[not run]") {
        Verdict::NotRun(one_line(reason))
    } else {
        let first = said.lines().find(|it| !it.trim().is_empty()).unwrap_or("no verdict");
        let first = first.split(" (see ").next().unwrap_or(first);
        Verdict::Failed(one_line(first.trim_start_matches([' ', '-'])))
    }
}

fn seconds(text: &str) -> Option<u32> {
    text.trim().strip_suffix('s')?.parse().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    const RUN: &str = "FSTYP         -- glintfs\n\n\
        generic/001        7s\n\
        generic/002  3s ...  4s\n\
        generic/003       [not run] no\natime\n\
        generic/004       - output mismatch (see /a/generic/004.out.bad)\n    +slept 5s\n\
        generic/005       _check_dmesg: something found in dmesg (see /a)\n\n\
        generic/006       ";

    fn verdicts(output: &str) -> Vec<Option<Verdict>> {
        parse(output).into_iter().map(|it| it.verdict).collect()
    }

    #[test]
    fn tells_each_kind_of_result() {
        let expected = [
            Some(Verdict::Passed(7)),
            Some(Verdict::Passed(4)),
            Some(Verdict::NotRun("no atime".into())),
            Some(Verdict::Failed("output mismatch".into())),
            Some(Verdict::Failed("_check_dmesg: something found in dmesg".into())),
            None,
        ];
        assert_eq!(verdicts(RUN), expected);
        assert_eq!(parse(RUN)[5].name, "generic/006");
    }

    #[test]
    fn the_summary_ends_the_last_test() {
        let output = format!("{RUN} 1s\nRan: generic/001 generic/002\nFailed 2 of 6 tests\n");
        assert_eq!(verdicts(&output)[5..], [Some(Verdict::Passed(1))]);
    }

    #[test]
    fn half_a_name_is_no_test() {
        assert_eq!(parse("generic/100"), []);
    }
}
