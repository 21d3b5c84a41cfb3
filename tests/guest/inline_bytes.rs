// SPDX-License-Identifier: GPL-2.0

//! Files whose last bytes are in their inodes, as programs see them.

use crate::machine::{json, python, sh, Mounted, SMALL};

#[test]
fn a_tiny_file_takes_no_grain_and_survives_programs_that_look_for_holes() {
    let mounted = Mounted::new(SMALL);
    sh("cd /mnt; printf %040d 7 > tiny; printf %0140d 7 > longer");
    mounted.cycle();
    let usage = json("grainfs usage --json /mnt");
    assert_eq!(usage["uses"]["data"]["bytes"], 128);
    assert_eq!(usage["inline"]["bytes"], 40 + 12);
    assert_eq!(sh("stat -c %b /mnt/tiny"), "1\n");
    assert!(sh("filefrag -v /mnt/tiny").contains("inline"));
    sh("cd /mnt; mkdir tar; tar --sparse -c tiny longer | tar -xC tar; cp --sparse=always tiny copy
        cmp tiny tar/tiny; cmp longer tar/longer; cmp tiny copy");
}

#[test]
fn a_mapping_sees_writes_to_inline_bytes_and_its_stores_go_back_into_the_inode() {
    let _mounted = Mounted::new(SMALL);
    let seen = python(
        "file = os.open('file', os.O_RDWR | os.O_CREAT); os.write(file, b'a' * 40)
view = mmap.mmap(file, 40); seen = [view[:2]]
os.pwrite(file, b'b', 1); seen.append(view[:2])
view[0] = ord('c'); seen.append(os.pread(file, 2, 0))
view.close(); os.close(file)
print(b' '.join(seen).decode(), open('file').read(2))",
    );
    assert_eq!(seen, "aa ab cb cb\n");
    assert_eq!(json("grainfs map --json /mnt/file")["inline_bytes"], 40);
}
