//! SQLite commits numbered transactions. After a cut the database is sound, and holds exactly
//! those that were acknowledged and perhaps the next.

use std::io::{BufRead, BufReader, Write};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};

use super::round::Power;
use crate::scenarios::{note, noted};

const SQLITE: &str = "/usr/bin/sqlite3";
const DATABASE: &str = "database";
const ROWS: u64 = 40;
/// The text of the row `n`.
const BODY: &str = "printf('%.*c', 100 + n * 937 % 5000, char(65 + n % 26))";

fn query(sql: &str) -> Result<String> {
    let output = Command::new(SQLITE).args(["-bail", DATABASE, sql]).output()?;
    ensure!(output.status.success(), "SQLite failed: {output:?}");
    Ok(String::from_utf8(output.stdout)?.trim_end().into())
}

pub fn create() -> Result<()> {
    let tables = "create table rows (n integer primary key, body); create table last (n)";
    query(&format!("{tables}; insert into last values (0)")).map(drop)
}

pub fn work(journal_mode: &str, power: &Power) -> Result<()> {
    let mut sqlite = Command::new(SQLITE);
    sqlite.args(["-bail", DATABASE]).stdin(Stdio::piped()).stdout(Stdio::piped());
    let mut sqlite = sqlite.spawn()?;
    let mut input = sqlite.stdin.take().context("it is piped")?;
    let mut output = BufReader::new(sqlite.stdout.take().context("it is piped")?).lines();
    let mut ask = |sql: &str| -> Result<String> {
        input.write_all(format!("{sql};\n").as_bytes())?;
        Ok(output.next().context("SQLite gave up")??)
    };
    // With less than `extra`, deleting the journal is not synced, and a commit may be undone.
    let mode = ask(&format!("pragma synchronous = extra; pragma journal_mode = {journal_mode}"))?;
    ensure!(mode == journal_mode, "SQLite is in the mode {mode}");
    ask("pragma wal_autocheckpoint = 8")?;
    loop {
        let committed = ask(&format!(
            "begin; update last set n = n + 1; insert into rows select n, {BODY} from last; \
             delete from rows where n <= (select n from last) - {ROWS}; commit; select n from last"
        ))?;
        if !power.is_on()? {
            break;
        }
        note(DATABASE, committed.parse()?)?;
    }
    drop(input);
    ensure!(sqlite.wait()?.success(), "SQLite failed");
    Ok(())
}

/// How many commits there have been.
pub fn commits() -> Result<u64> {
    noted(DATABASE)
}

pub fn judge() -> Result<()> {
    let rows = format!("count(*), ifnull(max(n), 0), total(body != {BODY})");
    let found =
        query(&format!("pragma integrity_check; select n from last; select {rows} from rows"))?;
    let acknowledged = noted(DATABASE)?;
    let is_found = |last: &u64| found == format!("ok\n{last}\n{}|{last}|0.0", ROWS.min(*last));
    let last = [acknowledged, acknowledged + 1].into_iter().find(is_found);
    note(DATABASE, last.with_context(|| format!("after {acknowledged} commits: {found}"))?)
}
