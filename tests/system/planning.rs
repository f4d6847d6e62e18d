//! `covenant plan` against the paper's table. The tests that mine such transactions check the
//! plan's sizes.

use tempfile::TempDir;

use crate::rig::*;

#[tokio::test]
async fn plan_reproduces_the_papers_table_with_its_middle_costs_put_right() {
    let dir = TempDir::new().unwrap();
    for (interval, inclusion, rate, hours, tens_of_dollars) in [
        ("1h", "1h", 2.01, 9, 547.0),
        ("6h", "1h", 2.01, 19, 91.0),
        ("1h", "6h", 0.27, 29, 74.0),
        ("6h", "6h", 0.27, 39, 12.0),
    ] {
        let flags = format!("--interval {interval} --inclusion {inclusion} --fee-rate {rate}");
        let line =
            format!("plan {flags} --confirmations 20 --price 75825 --timestamp-bytes 410 --json");
        let plan = run_in(dir.path(), &line).await.json();
        assert_eq!(plan["unbonding_hours"], hours, "{flags}");
        let yearly_usd = plan["costs"][0]["yearly_usd"].as_f64().unwrap();
        assert_eq!((yearly_usd / 10.0).round(), tens_of_dollars, "{flags}");
    }
}

#[tokio::test]
async fn plan_names_what_is_wrong_with_a_flag() {
    let dir = TempDir::new().unwrap();
    for (flag, cause) in [
        ("--price 75,825", "no comma"),
        ("--fee-rate NaN", "sat/vB"),
        ("--interval 0s", "from 1s"),
        ("--inclusion 60days", "31days"),
    ] {
        run_in(dir.path(), &format!("plan {flag}"))
            .await
            .fails(2, cause);
    }
}
