//! Runs the S3 clients rclone, restic and boto3, each against a cluster of three nodes.

use crate::support::*;

/// Starts three nodes that serve S3. Returns them, with the ID and the secret of an access key.
fn start_cluster() -> (StoreCluster, [String; 2]) {
    let pool = StoreCluster::new(&[1, 1, 1], &HTTP_AND_S3_FLAGS);
    let key = pool.create_access_key("bucket");
    (pool, key)
}

/// Creates a directory to upload, with this project's source, a file with an awkward name, an empty
/// file and a large one. Returns its path.
fn create_source_dir(pool: &StoreCluster) -> String {
    let dir = pool.files.mkdir("source");
    CommandOutput::of(external_command("cp", &pool.files).args(["-a", "src", "docs", &dir]))
        .expect_exit(0);
    for (seed, (name, length)) in
        (0..).zip([("a b+c%20&<é>?#.txt", 5000), ("empty", 0), ("large", 12 << 20)])
    {
        std::fs::write(format!("{dir}/{name}"), seeded_bytes(seed, length)).unwrap();
    }
    dir
}

/// Asserts that the store has no objects, and waits until it has no blocks either.
fn assert_is_empty(pool: &StoreCluster) {
    assert_eq!(pool.any_node().rows(&["store", "ls"]), json!([]));
    pool.any_node().run(&["store", "check"]).expect_exit(0);
    eventually("the blocks have gone", || pool.block_files("disks").is_empty().then_some(()));
}

#[test]
fn rclone_syncs_through_one_node_and_checks_through_another() {
    let (pool, [id, secret]) = start_cluster();
    let source = create_source_dir(&pool);
    let out = pool.files.path_of("out");
    let rclone = |via, args: &[&str]| {
        let settings = [
            ("PROVIDER", "Other"),
            ("ENDPOINT", &pool.s3_endpoint(via)),
            ("ACCESS_KEY_ID", &id),
            ("SECRET_ACCESS_KEY", &secret),
            ("UPLOAD_CUTOFF", "6M"),
        ];
        let settings = settings.map(|(name, value)| (format!("RCLONE_S3_{name}"), value));
        CommandOutput::of(
            external_command("rclone", &pool.files)
                .envs(settings)
                .args(["--retries=1", "--low-level-retries=1"])
                .args(args),
        )
    };

    rclone(0, &["sync", &source, ":s3:bucket/tree"]).expect_exit(0);
    rclone(1, &["check", "--download", &source, ":s3:bucket/tree"]).expect_exit(0);
    assert_contains_all(
        &rclone(2, &["sync", "-v", &source, ":s3:bucket/tree"]).expect_exit(0).stderr,
        &["nothing to transfer"],
    );
    pool.any_node().run(&["store", "get", "-r", "bucket/tree", &out]).expect_exit(0);
    CommandOutput::of(external_command("diff", &pool.files).args(["-r", &source, &out]))
        .expect_exit(0);

    pool.any_node().run(&["store", "put", "-r", &source, "bucket/back"]).expect_exit(0);
    rclone(1, &["check", "--download", &source, ":s3:bucket/back"]).expect_exit(0);
    rclone(1, &["check", &source, ":s3:bucket/back"]).expect_exit(0);
    pool.files.write("source/empty", 1);
    rclone(1, &["check", "--download", &source, ":s3:bucket/back"]).expect_exit(1);

    rclone(2, &["purge", ":s3:bucket"]).expect_exit(0);
    assert_is_empty(&pool);
}

#[test]
fn restic_backs_up_checks_and_restores() {
    let (pool, [id, secret]) = start_cluster();
    let source = create_source_dir(&pool);
    let out = pool.files.path_of("out");
    let restic = |via, args: &[&str]| {
        let repository = format!("s3:{}/bucket/restic", pool.s3_endpoint(via));
        let settings = [
            ("RESTIC_REPOSITORY", &repository),
            ("RESTIC_PASSWORD", &id),
            ("AWS_ACCESS_KEY_ID", &id),
            ("AWS_SECRET_ACCESS_KEY", &secret),
        ];
        CommandOutput::of(
            external_command("restic", &pool.files).envs(settings).arg("--no-cache").args(args),
        )
        .expect_exit(0)
    };

    restic(0, &["init"]);
    restic(0, &["backup", &source]);
    restic(1, &["check", "--read-data"]);
    restic(2, &["restore", "latest", "--target", &out]);

    CommandOutput::of(external_command("diff", &pool.files).args([
        "-r",
        &source,
        &format!("{out}{source}"),
    ]))
    .expect_exit(0);
}

/// Runs one case of `s3_cases.py` against a new cluster, and returns that cluster.
fn run_boto3_case(case: &str) -> StoreCluster {
    let (pool, [id, secret]) = start_cluster();
    let mut python = external_command("python3", &pool.files);
    python
        .args(["-B", "tests/tools/s3_cases.py", case])
        .args((0..3).map(|index| pool.s3_endpoint(index)));
    python.env("AWS_ACCESS_KEY_ID", id).env("AWS_SECRET_ACCESS_KEY", secret);
    python
        .env("GLANCE", env!("CARGO_BIN_EXE_glance"))
        .env("GLANCE_STATE_DIR", pool.any_node().setup.state_dir());
    CommandOutput::of(&mut python).expect_exit(0);
    pool
}

#[test]
fn boto3_uploads_100_mib_in_parts() {
    assert_is_empty(&run_boto3_case("large"));
}

#[test]
fn boto3_lists_2500_keys() {
    run_boto3_case("listing");
}

#[test]
fn boto3_keeps_metadata_and_reads_ranges_on_conditions() {
    run_boto3_case("objects");
}

#[test]
fn boto3_uploads_lists_and_deletes_keys_with_control_characters() {
    assert_is_empty(&run_boto3_case("odd_keys"));
}

#[test]
fn of_the_subresources_that_botocore_knows_only_the_supported_ones_succeed() {
    run_boto3_case("subresources");
}

#[test]
fn parts_are_checked_and_those_left_over_are_reclaimed() {
    assert_is_empty(&run_boto3_case("parts"));
}

#[test]
fn a_key_opens_only_its_bucket_and_only_until_it_is_revoked() {
    run_boto3_case("access");
}

#[test]
fn requests_that_stall_or_are_too_large_are_cut_off() {
    std::thread::scope(|scope| {
        let pool = StoreCluster::new(&[1], &HTTP_AND_S3_FLAGS);
        for address in ["--http", "--s3"].map(|flag| pool.any_node().address_of(flag)) {
            scope.spawn(move || send_raw_request(&address, "GET / HTTP/1.1\r\nhost: "));
        }
        assert_is_empty(&run_boto3_case("limits"));
    });
}
