# SPDX-License-Identifier: GPL-2.0
#
# The cases of batches.rs, which defines PUT_FILES and GET_FILES. Each runs in the empty /mnt.

import contextlib, ctypes, errno, fcntl, os, stat, struct, threading

libc = ctypes.CDLL(None)
ENTRY = struct.Struct('QQIIq')


def batch(request, files, directory):
    """Returns the length or the name of the errno for each pair of a name and its bytes."""
    buffers = [[ctypes.create_string_buffer(it) for it in (name.encode(), data)] for name, data in files]
    entries = ctypes.create_string_buffer(b''.join(
        ENTRY.pack(ctypes.addressof(name), ctypes.addressof(data), len(data) - 1, 0o644, 0)
        for name, data in buffers))
    fcntl.ioctl(os.open(directory, os.O_RDONLY), request, struct.pack('QQ', ctypes.addressof(entries), len(files)))
    return [errno.errorcode[-result] if result < 0 else result for *_, result in ENTRY.iter_unpack(entries.raw[:-1])]


def put(*names, contents=b'new', directory='.'):
    return batch(PUT_FILES, [(name, contents) for name in names], directory)


def get(*names):
    return batch(GET_FILES, [(name, bytes(9)) for name in names], '.')


def expect(actual, expected):
    assert actual == expected, f'{actual} is not {expected}'


def landlock():
    CREATE_RULESET, RESTRICT_SELF = 444, 446
    WRITE_FILE, READ_FILE, MAKE_REG = 1 << 1, 1 << 2, 1 << 8

    def without(right, call):
        # Landlock restricts only the thread that asks for it.
        def restricted():
            ruleset = libc.syscall(CREATE_RULESET, struct.pack('Q', right), ctypes.c_size_t(8), 0)
            expect(libc.syscall(RESTRICT_SELF, ruleset, 0), 0)
            results.extend(call())
        results = []
        thread = threading.Thread(target=restricted)
        thread.start()
        thread.join()
        return results

    expect(without(MAKE_REG, lambda: put('one', 'two')), ['EACCES'] * 2)
    expect(without(WRITE_FILE, lambda: put('one', 'two')), ['EACCES'] * 2)
    expect(os.listdir(), [])
    expect(without(READ_FILE, lambda: put('one') + get('one')), [3, 'EACCES'])


@contextlib.contextmanager
def asked_to_open(count, allows, directory='.'):
    """Answers `count` openings in `directory` with what `allows` says of each name and size."""
    CLASS_CONTENT, MARK_ADD, OPEN_PERM, ON_CHILD, ALLOW, DENY = 4, 1, 0x10000, 0x8000000, 1, 2
    listener = libc.fanotify_init(CLASS_CONTENT, os.O_RDONLY)
    expect(libc.fanotify_mark(listener, MARK_ADD, ctypes.c_uint64(OPEN_PERM | ON_CHILD), -100, directory.encode()), 0)

    def answer():
        # Closing the listener lets every opening that still waits go on.
        with open(listener, 'r+b', buffering=0) as events:
            for _ in range(count):
                *_, file, _ = struct.unpack('IBBHQii', events.read(24))
                name = os.readlink(f'/proc/self/fd/{file}').removesuffix(' (deleted)')
                verdict = ALLOW if allows(name, os.fstat(file).st_size) else DENY
                os.close(file)
                events.write(struct.pack('iI', file, verdict))

    thread = threading.Thread(target=answer, daemon=True)
    thread.start()
    yield
    thread.join(60)
    assert not thread.is_alive(), 'too few openings'


def fanotify_permission():
    asked = []

    def allows(name, size):
        asked.append((name, size, os.path.exists(name)))
        return name != '/mnt/two'

    with asked_to_open(3, allows):
        expect(put('one', 'two', 'three'), [3, 'EPERM', 3])
    expect(asked, [(f'/mnt/{name}', 0, False) for name in ('one', 'two', 'three')])
    expect(sorted(os.listdir()), ['one', 'three'])
    with asked_to_open(2, lambda name, _: name != '/mnt/one'):
        expect(get('one', 'three'), ['EPERM', 3])


def name_taken_meanwhile():
    with asked_to_open(1, lambda name, _: os.symlink('other', name) is None):
        expect(put('one'), ['EEXIST'])
    expect(os.readlink('one'), 'other')


def directory_removed_meanwhile():
    os.mkdir('inner')
    with asked_to_open(1, lambda *_: os.rmdir('inner') is None, 'inner'):
        expect(put('one', directory='inner'), ['ENOENT'])
    expect(os.listdir(), [])


def no_space():
    names, contents = [str(index) for index in range(200)], os.urandom(64 << 10)
    results = put(*names, contents=contents)
    expect(set(results), {len(contents), 'ENOSPC'})
    made = {name for name, result in zip(names, results) if result != 'ENOSPC'}
    expect(set(os.listdir()), made)
    for name in made:
        with open(name, 'rb') as file:
            assert file.read() == contents, name


def openings_of_a_get():
    IN_OPEN, IN_CLOSE_NOWRITE = 0x20, 0x10
    put('file')
    os.mkfifo('pipe')
    os.mknod('null', stat.S_IFCHR | 0o666, os.stat('/dev/null').st_rdev)
    watcher = libc.inotify_init1(os.O_NONBLOCK)
    file, *_ = [libc.inotify_add_watch(watcher, name, IN_OPEN | IN_CLOSE_NOWRITE) for name in (b'file', b'pipe', b'null')]
    expect(get('pipe', 'null', 'file'), ['EINVAL', 'EINVAL', 3])
    events = [event[:2] for event in struct.iter_unpack('iIII', os.read(watcher, 4096))]
    expect(events, [(file, IN_OPEN), (file, IN_CLOSE_NOWRITE)])
