"""Control groups, laid out as the kernel shows them."""

import math

from jaxneuro.engine.machine import count_cores
from jaxneuro.engine.quotas import cpu_quota, memory_left


def machine(root, files):
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)
    return root


def test_the_tightest_of_nested_groups_counts(tmp_path):
    files = {
        "proc/self/cgroup": "0::/slurm/job/step\n",
        "proc/self/mountinfo": "30 24 0:26 / /sys/fs/cgroup rw shared:4 - cgroup2 cgroup2 rw\n",
        "sys/fs/cgroup/slurm/cpu.max": "800000 100000",
        "sys/fs/cgroup/slurm/job/cpu.max": "250000 100000",
        "sys/fs/cgroup/slurm/job/memory.max": "1000",
        "sys/fs/cgroup/slurm/job/memory.current": "700",
        "sys/fs/cgroup/slurm/job/memory.stat": "anon 500\ninactive_file 150\nactive_file 50\n",
        "sys/fs/cgroup/slurm/job/step/cpu.max": "max 100000",
        "sys/fs/cgroup/slurm/job/step/memory.max": "max",
    }
    assert (cpu_quota(machine(tmp_path, files)), memory_left(tmp_path)) == (2.5, 500)


def test_version_1_in_a_container_that_sees_only_its_own_group(tmp_path):
    files = {
        "proc/self/cgroup": "4:memory:/docker/abc\n3:cpu,cpuacct:/docker/abc\n2:cpuset:/\n",
        "proc/self/mountinfo": "1 0 0:1 /docker/abc /sys/fs/cgroup/cpu ro - cgroup cgroup rw,cpu,cpuacct\n"
        "2 0 0:2 /docker/abc /sys/fs/cgroup/memory ro - cgroup cgroup rw,memory\n",
        "sys/fs/cgroup/cpu/cpu.cfs_quota_us": "150000",
        "sys/fs/cgroup/cpu/cpu.cfs_period_us": "50000",
        "sys/fs/cgroup/memory/memory.limit_in_bytes": "4000",
        "sys/fs/cgroup/memory/memory.usage_in_bytes": "1000",
    }
    assert (cpu_quota(machine(tmp_path, files)), memory_left(tmp_path)) == (3, 3000)
    assert cpu_quota(machine(tmp_path, {"sys/fs/cgroup/cpu/cpu.cfs_quota_us": "-1"})) == math.inf


def test_without_groups_slurm_still_sets_the_cores(tmp_path, monkeypatch):
    assert cpu_quota(tmp_path) == memory_left(tmp_path) == math.inf
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "1")
    assert count_cores(None) == 1


def test_a_mount_whose_name_is_not_utf8_hides_no_quota(tmp_path):
    machine(tmp_path, {"proc/self/cgroup": "0::/\n", "sys/fs/cgroup/cpu.max": "300000 100000"})
    mounts = b"40 24 8:17 / /media/Donn\xe9es rw - vfat sdb1 rw\n30 24 0:26 / /sys/fs/cgroup rw - cgroup2 cgroup2 rw\n"
    (tmp_path / "proc/self/mountinfo").write_bytes(mounts)
    assert cpu_quota(tmp_path) == 3
