//! The readers on generated trees of `/proc` and `/sys`.

use std::time::Duration;

use tempfile::TempDir;

use super::cgroup::Cgroups;
use super::cpu::CpuTimes;
use super::disk::{FileSystem, Traffic};
use super::files::SystemFiles;
use super::{io_stall, memory};

const SLICE: &str = "sys/fs/cgroup/app.slice";
const UNIT: &str = "sys/fs/cgroup/app.slice/compactd.service";
const TWO_SECONDS: Duration = Duration::from_secs(2);

struct Tree(TempDir);

impl Tree {
    fn new(memberships: &str, mounts: &str) -> Tree {
        let tree = Tree(TempDir::new().unwrap());
        tree.write("proc/self", "cgroup", memberships);
        tree.write("proc/self", "mountinfo", mounts);
        tree.write("proc/self", "status", "Name:\tcompactd\nRssAnon:\t       1 kB\n");
        tree
    }

    fn v2() -> Tree {
        Tree::new("0::/app.slice/compactd.service\n", "30 24 0:26 / /sys/fs/cgroup ro shared:9 - cgroup2 cgroup2 rw\n")
    }

    /// A container without a cgroup namespace, in which only its own cgroups are mounted.
    fn v1() -> Tree {
        Tree::new(
            "4:memory:/docker/a b\n2:cpu,cpuacct:/docker/a b\n0::/\n",
            "1 0 0:1 /docker/a\\040b /sys/fs/cgroup/memory ro - cgroup cgroup rw,memory\n\
             2 0 0:2 /docker/a\\040b /sys/fs/cgroup/cpu,cpuacct ro - cgroup cgroup rw,cpu,cpuacct\n\
             3 0 0:3 / /sys/fs/cgroup/unified ro - cgroup2 cgroup2 rw\n",
        )
    }

    fn write(&self, directory: &str, name: &str, text: &str) {
        let directory = self.0.path().join(directory);
        std::fs::create_dir_all(&directory).unwrap();
        std::fs::write(directory.join(name), text).unwrap();
    }

    fn files(&self) -> SystemFiles {
        SystemFiles::under(self.0.path())
    }

    fn memory_limit(&self) -> Option<u64> {
        memory::cgroup_memory_limit(self.0.path())
    }

    fn limit_and_free(&self) -> Result<Option<(u64, u64)>, String> {
        let tightest = memory::tightest_cgroup(&self.files(), &Cgroups::read(&self.files()))?;
        Ok(tightest.map(|memory| (memory.limit, memory.free)))
    }

    fn cpu_times(&self, own_ticks: u64) -> Option<CpuTimes> {
        self.write("proc/self", "stat", &format!("7 (a) b) S 1 7 7 0 -1 0 0 0 0 0 {own_ticks} 0 9 9"));
        CpuTimes::read(&self.files(), &Cgroups::read(&self.files())).unwrap()
    }

    fn stall(&self, directory: &str, name: &str, percent: u32) {
        self.write(directory, name, &format!("some avg10={percent}.00 avg60=1.00\nfull avg10=2.00\n"));
    }

    fn io_stall(&self) -> Result<f64, String> {
        io_stall::percent(&self.files(), &Cgroups::read(&self.files()))
    }

    fn traffic(&self, sectors: u64, own_bytes: u64) -> Traffic {
        let line = |device| format!("{device} 1 1 {sectors} 1 1 1 {sectors} 1 0 1 1\n");
        self.write("proc", "diskstats", &["8 1 sda1", "8 16 sdb", "253 0 dm-0"].map(line).concat());
        self.write("proc/self", "io", &format!("rchar: 99\nread_bytes: 0\nwrite_bytes: {own_bytes}\n"));
        Traffic::read(&self.files()).unwrap()
    }
}

#[test]
fn the_lowest_memory_limit_of_any_ancestor_counts() {
    let tree = Tree::v2();
    tree.write(UNIT, "memory.max", "max\n");
    assert_eq!((tree.memory_limit(), tree.limit_and_free()), (None, Ok(None)));
    tree.write(SLICE, "memory.max", "9000\n");
    assert_eq!(tree.memory_limit(), Some(9000));
    tree.write(UNIT, "memory.high", "8000\n");
    assert_eq!(tree.memory_limit(), Some(8000));
    assert!(tree.limit_and_free().unwrap_err().contains("memory.stat"));
}

#[test]
fn caches_and_our_own_memory_count_as_free() {
    let tree = Tree::v2();
    for (cgroup, limit, current) in [(UNIT, "9000", "9000"), (SLICE, "20000", "19024")] {
        tree.write(cgroup, "memory.max", limit);
        tree.write(cgroup, "memory.current", current);
        tree.write(cgroup, "memory.stat", "active_file 1000\ninactive_file 4000\nslab_reclaimable 976\n");
    }
    assert_eq!(tree.limit_and_free(), Ok(Some((9000, 7000))));
    tree.write(SLICE, "memory.stat", "active_file 0\ninactive_file 0\nslab_reclaimable 0\n");
    assert_eq!(tree.limit_and_free(), Ok(Some((20000, 2000))));
}

#[test]
fn version_1_tells_the_limit_of_an_ancestor_that_is_not_mounted() {
    let (tree, cgroup) = (Tree::v1(), "sys/fs/cgroup/memory");
    tree.write(cgroup, "memory.limit_in_bytes", "9223372036854771712\n");
    assert_eq!(tree.memory_limit(), None);
    let used = "total_cache 5000\ntotal_active_anon 24\ntotal_inactive_anon 3000\ntotal_unevictable 0\n";
    tree.write(cgroup, "memory.stat", &format!("hierarchical_memory_limit 9000\n{used}"));
    assert_eq!(tree.limit_and_free(), Ok(Some((9000, 7000))));
}

#[test]
fn the_limits_of_a_cgroup_that_we_are_not_in_do_not_count() {
    let tree = Tree::v2();
    tree.write("sys/fs/cgroup", "memory.max", "9000\n");
    tree.write("proc/self", "cgroup", "0::/\n");
    assert_eq!(tree.memory_limit(), Some(9000));
    tree.write("proc/self", "cgroup", "0::/../other\n");
    assert_eq!(tree.memory_limit(), None);
}

#[test]
fn only_the_cpu_time_of_others_is_load() {
    let (v1, v2) = (Tree::v1(), Tree::v2());
    v2.write(UNIT, "cpu.max", "max 100000\n");
    assert!(v2.cpu_times(0).is_none());
    v2.write(SLICE, "cpu.max", "50000 100000\n");
    v1.write("sys/fs/cgroup/cpu,cpuacct", "cpu.cfs_quota_us", "50000\n");
    v1.write("sys/fs/cgroup/cpu,cpuacct", "cpu.cfs_period_us", "100000\n");
    for tree in [v1, v2] {
        let after = |milliseconds: u64, own_ticks| {
            tree.write(SLICE, "cpu.stat", &format!("usage_usec {}\n", milliseconds * 1000));
            tree.write("sys/fs/cgroup/cpu,cpuacct", "cpuacct.usage", &(milliseconds * 1_000_000).to_string());
            tree.cpu_times(own_ticks).unwrap()
        };
        let start = after(0, 0);
        assert_eq!(after(1000, 99).percent_of_others(&start, TWO_SECONDS), Some(0.0));
        assert_eq!(after(1000, 48).percent_of_others(&start, TWO_SECONDS), Some(50.0));
    }
}

#[test]
fn io_stalls_are_those_of_whoever_shares_our_limit() {
    let tree = Tree::v2();
    assert!(tree.io_stall().unwrap_err().contains("proc/pressure/io"));
    tree.stall("proc/pressure", "io", 70);
    tree.stall(SLICE, "io.pressure", 80);
    tree.stall(UNIT, "io.pressure", 60);
    tree.write(UNIT, "io.max", "");
    tree.write(UNIT, "cgroup.procs", "7\n");
    assert_eq!(tree.io_stall(), Ok(70.0));
    tree.write(UNIT, "io.max", "8:0 rbps=1000 wbps=max riops=max wiops=max\n");
    assert_eq!(tree.io_stall(), Ok(10.0));
    tree.write(SLICE, "io.max", "8:0 rbps=2000 wbps=max riops=max wiops=max\n");
    assert_eq!(tree.io_stall(), Ok(20.0));
    tree.write(UNIT, "cgroup.procs", "7\n8\n");
    assert_eq!(tree.io_stall(), Ok(60.0));
}

#[test]
fn a_block_device_is_found_by_its_number_or_else_by_its_mount() {
    let tree = Tree::new(
        "",
        "1 0 8:1 / / rw - ext4 /dev/root rw\n2 1 0:40 / /run/b rw - btrfs /dev/sdb rw\n\
         3 1 0:41 / /c rw - btrfs /dev/mapper/vault rw\n4 3 0:42 / /c/n rw - nfs4 host:/n rw\n",
    );
    tree.write("sys/block/dm-0/dm", "name", "vault\n");
    let device_of = |path: &str, device| {
        let file_system = FileSystem { real_path: path.into(), device, free_bytes: None, free_inodes: None };
        tree.traffic(0, 0).device_of(&file_system, &tree.files())
    };
    assert_eq!(device_of("/store", (8, 1)).unwrap(), "sda1");
    assert_eq!(device_of("/run/b/store", (0, 50)).unwrap(), "sdb");
    assert_eq!(device_of("/c/store", (0, 51)).unwrap(), "dm-0");
    assert!(device_of("/c/n/store", (0, 42)).unwrap_err().contains("nfs4"));
}

#[test]
fn our_own_bytes_and_other_disks_are_not_load() {
    let tree = Tree::v2();
    let (earlier, later) = (tree.traffic(10, 100), tree.traffic(11, 524));
    assert_eq!(later.rate_of_others(&earlier, &["sdb".to_owned()].into(), TWO_SECONDS), 300.0);
}
