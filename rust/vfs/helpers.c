// SPDX-License-Identifier: GPL-2.0
/*
 * The kernel's inline functions and macros, which Rust cannot call, as functions and constants.
 * bindgen reads this file too, so its includes decide what bindings.rs can name.
 */

#include <linux/badblocks.h>
#include <linux/blkdev.h>
#include <linux/compat.h>
#include <linux/crc32.h>
#include <linux/dax.h>
#include <linux/exportfs.h>
#include <linux/falloc.h>
#include <linux/fiemap.h>
#include <linux/fileattr.h>
#include <linux/filelock.h>
#include <linux/fs.h>
#include <linux/fs_context.h>
#include <linux/fsnotify.h>
#include <linux/highmem.h>
#include <linux/iomap.h>
#include <linux/lz4.h>
#include <linux/major.h>
#include <linux/mm.h>
#include <linux/module.h>
#include <linux/mtd/mtd.h>
#include <linux/namei.h>
#include <linux/pagemap.h>
#include <linux/percpu.h>
#include <linux/posix_acl.h>
#include <linux/posix_acl_xattr.h>
#include <linux/quotaops.h>
#include <linux/ratelimit.h>
#include <linux/sched/mm.h>
#include <linux/sched/signal.h>
#include <linux/security.h>
#include <linux/seq_file.h>
#include <linux/siphash.h>
#include <linux/srcu.h>
#include <linux/statfs.h>
#include <linux/sysfs.h>
#include <linux/uaccess.h>
#include <linux/uio.h>
#include <linux/writeback.h>
#include <linux/zstd.h>

#ifndef BINDGEN
#define CREATE_TRACE_POINTS
#endif
#include "trace.h"

const unsigned int HELPER_SB_RDONLY = SB_RDONLY;
const unsigned int HELPER_SB_SILENT = SB_SILENT;
const unsigned int HELPER_SB_POSIXACL = SB_POSIXACL;
const unsigned int HELPER_FMODE_DIRECT = (__force unsigned int)(FMODE_CAN_ODIRECT | FMODE_NOWAIT);
const unsigned int HELPER_FOP_MMAP_SYNC = (__force unsigned int)FOP_MMAP_SYNC;
const unsigned int HELPER_FMODE_CAN_ATOMIC_WRITE = (__force unsigned int)FMODE_CAN_ATOMIC_WRITE;
const unsigned int HELPER_FMODE_CREATED = (__force unsigned int)FMODE_CREATED;
const unsigned int HELPER_FMODE_BACKING = (__force unsigned int)FMODE_BACKING;
const int HELPER_IOCB_NOWAIT = IOCB_NOWAIT;
const int HELPER_IOCB_ATOMIC = IOCB_ATOMIC;
const size_t HELPER_LZ4_MEM_COMPRESS = LZ4_MEM_COMPRESS;
const unsigned int HELPER_LOOKUP_CREATE = LOOKUP_CREATE;
const unsigned int HELPER_LOOKUP_FOLLOW = LOOKUP_FOLLOW;
const unsigned int HELPER_GFP_MOVABLE = (__force unsigned int)__GFP_MOVABLE;
const unsigned int HELPER_GFP_NOFS = (__force unsigned int)GFP_NOFS;
const unsigned int HELPER_XA_PRESENT = (__force unsigned int)XA_PRESENT;
const int HELPER_MF_MEM_PRE_REMOVE = MF_MEM_PRE_REMOVE;

u64 helper_siphash(const void *bytes, size_t len, const u64 *key) { return __siphash_unaligned(bytes, len, (const siphash_key_t *)key); }

/* Memory and scheduling */
unsigned int helper_memalloc_nofs_save(void) { return memalloc_nofs_save(); }
void helper_memalloc_nofs_restore(unsigned int flags) { memalloc_nofs_restore(flags); }
void helper_cond_resched(void) { cond_resched(); }
bool helper_fatal_signal_pending(void) { return fatal_signal_pending(current); }
bool helper_is_fsuid_root(void) { return uid_eq(current_fsuid(), GLOBAL_ROOT_UID); }
/* A per-CPU pointer is in an address space of its own, which Rust cannot name. */
#define PERCPU(count) ((int __percpu *)(unsigned long)(count))
int *helper_alloc_percpu_count(void) { return (int *)(unsigned long)alloc_percpu(int); }
void helper_percpu_add(int *count, int amount) { barrier(); this_cpu_add(*PERCPU(count), amount); }
bool helper_percpu_inc_unless(int *count, const bool *flag)
{ guard(preempt)(); if (unlikely(smp_load_acquire(flag))) return false; __this_cpu_inc(*PERCPU(count)); return true; }
int helper_percpu_sum(int *count)
{ int cpu, sum = 0; for_each_possible_cpu(cpu) sum += READ_ONCE(*per_cpu_ptr(PERCPU(count), cpu)); return sum; }
void helper_pagefault_disable(void) { pagefault_disable(); }
void helper_pagefault_enable(void) { pagefault_enable(); }
DEFINE_STATIC_SRCU(writeback_srcu);
int helper_writeback_read_lock(void) { return srcu_read_lock(&writeback_srcu); }
void helper_writeback_read_unlock(int index) { srcu_read_unlock(&writeback_srcu, index); }
void helper_writeback_synchronize(void) { synchronize_srcu(&writeback_srcu); }
void helper_init_rwsem(struct rw_semaphore *sem) { init_rwsem(sem); }
void helper_init_inner_rwsem(struct rw_semaphore *inner_sem) { init_rwsem(inner_sem); }
void helper_down_write_nested(struct rw_semaphore *sem, int subclass) { down_write_nested(sem, subclass); }
void helper_init_work(struct work_struct *work, work_func_t func) { INIT_WORK(work, func); }
struct workqueue_struct *helper_alloc_freezable_workqueue(const char *name) { return alloc_workqueue("%s", WQ_UNBOUND | WQ_FREEZABLE, 0, name); }
void helper_init_delayed_work(struct delayed_work *work, work_func_t func) { INIT_DELAYED_WORK(work, func); }
void helper_queue_in(struct workqueue_struct *queue, struct delayed_work *work, unsigned int seconds) { mod_delayed_work(queue, work, secs_to_jiffies(seconds)); }
void helper_queue_work(struct workqueue_struct *queue, struct work_struct *work) { queue_work(queue, work); }
void helper_mutex_init(struct mutex *mutex) { mutex_init(mutex); }
void helper_mutex_lock(struct mutex *mutex) { mutex_lock(mutex); }
void helper_ratelimit_default_init(struct ratelimit_state *state) { ratelimit_default_init(state); }

/* Compression */
size_t helper_zstd_cctx_bytes(int level, size_t len) { zstd_parameters parameters = zstd_get_params(level, len); return zstd_cctx_workspace_bound(&parameters.cParams); }
void *helper_zstd_init_cctx(void *memory, size_t len) { return zstd_init_cctx(memory, len); }
size_t helper_zstd_compress(void *context, void *to, size_t room, const void *from, size_t len, int level) { zstd_parameters parameters = zstd_get_params(level, len); return zstd_compress_cctx(context, to, room, from, len, &parameters); }
void *helper_zstd_init_dctx(void *memory, size_t len) { return zstd_init_dctx(memory, len); }
static void *zstd_allocate(void *has_failed, size_t len) { void *memory = kvmalloc(len, GFP_KERNEL); *(bool *)has_failed |= !memory; return memory; }
static void zstd_release(void *has_failed, void *memory) { kvfree(memory); }
static zstd_compression_parameters zstd_dictionary_parameters(int level, size_t len, unsigned int most_log) { zstd_compression_parameters it = zstd_get_cparams(level, 0, len); it.hashLog = min(it.hashLog, most_log); it.chainLog = min(it.chainLog, most_log); return it; }
size_t helper_zstd_cdict_cctx_bytes(int level, size_t len, unsigned int most_log) { zstd_compression_parameters it = zstd_dictionary_parameters(level, len, most_log); it.windowLog = max(it.windowLog, most_log); return zstd_cctx_workspace_bound(&it); }
void *helper_zstd_create_cdict(const void *bytes, size_t len, int level, unsigned int most_log, bool *has_failed) { return zstd_create_cdict_byreference(bytes, len, zstd_dictionary_parameters(level, len, most_log), (zstd_custom_mem){ zstd_allocate, zstd_release, has_failed }); }
void helper_zstd_free_cdict(void *cdict) { zstd_free_cdict(cdict); }
size_t helper_zstd_compress_with(void *context, void *to, size_t room, const void *from, size_t len, const void *cdict) { return zstd_compress_using_cdict(context, to, room, from, len, cdict); }
void *helper_zstd_create_ddict(const void *bytes, size_t len, bool *has_failed) { return zstd_create_ddict_byreference(bytes, len, (zstd_custom_mem){ zstd_allocate, zstd_release, has_failed }); }
void helper_zstd_free_ddict(void *ddict) { zstd_free_ddict(ddict); }
size_t helper_zstd_decompress_with(void *context, void *to, size_t room, const void *from, size_t len, const void *ddict) { return zstd_decompress_using_ddict(context, to, room, from, len, ddict); }

/* Devices */
u64 helper_bdev_nr_bytes(struct block_device *bdev) { return bdev_nr_bytes(bdev); }
u64 helper_bdev_disk_bytes(struct block_device *bdev) { return bdev_nr_bytes(bdev_whole(bdev)); }
bool helper_bdev_read_only(struct block_device *bdev) { return bdev_read_only(bdev); }
unsigned int helper_bdev_logical_block_size(struct block_device *bdev) { return bdev_logical_block_size(bdev); }
bool helper_bdev_is_mapper(struct block_device *bdev) { return str_has_prefix(bdev->bd_disk->disk_name, "dm-"); }
bool helper_bdev_is_partition(struct block_device *bdev) { return bdev_is_partition(bdev); }
bool helper_bdev_fua(struct block_device *bdev) { return bdev_limits(bdev)->features & BLK_FEAT_FUA; }
bool helper_bdev_is_zoned(struct block_device *bdev) { return bdev_is_zoned(bdev); }
unsigned int helper_bdev_max_discard_sectors(struct block_device *bdev) { return bdev_max_discard_sectors(bdev); }
struct bio *helper_bio_alloc(struct block_device *bdev, unsigned short vectors, enum req_op op) { return bio_alloc(bdev, vectors, op, GFP_NOFS); }
bool helper_virt_addr_valid(const void *address) { return virt_addr_valid(address); }
void helper_invalidate_kernel_vmap_range(void *address, int len) { invalidate_kernel_vmap_range(address, len); }
void helper_memcpy_flushcache(void *to, const void *from, size_t len) { memcpy_flushcache(to, from, len); }
void helper_pmem_wmb(void) { pmem_wmb(); }

/* Flash. The MTD functions are looked up at run time, so that the module loads without MTD. */
typeof(&get_mtd_device) helper_find_get_mtd_device(void) { return symbol_get(get_mtd_device); }
typeof(&put_mtd_device) helper_find_put_mtd_device(void) { return symbol_get(put_mtd_device); }
typeof(&mtd_read) helper_find_mtd_read(void) { return symbol_get(mtd_read); }
typeof(&mtd_write) helper_find_mtd_write(void) { return symbol_get(mtd_write); }
typeof(&mtd_erase) helper_find_mtd_erase(void) { return symbol_get(mtd_erase); }
typeof(&mtd_block_isbad) helper_find_mtd_block_isbad(void) { return symbol_get(mtd_block_isbad); }
typeof(&mtd_block_markbad) helper_find_mtd_block_markbad(void) { return symbol_get(mtd_block_markbad); }
void helper_symbol_put_addr(void *address) { symbol_put_addr(address); }
struct inode *helper_path_inode(const struct path *path) { return d_backing_inode(path->dentry); }
int helper_inode_mtd_minor(const struct inode *inode) { return S_ISCHR(inode->i_mode) && imajor(inode) == MTD_CHAR_MAJOR ? iminor(inode) : -1; }
u64 helper_mtd_size(const struct mtd_info *mtd) { return mtd->size; }
u32 helper_mtd_writesize(const struct mtd_info *mtd) { return mtd->writesize; }
u32 helper_mtd_erasesize(const struct mtd_info *mtd) { return mtd->erasesize; }
bool helper_mtd_is_writable(const struct mtd_info *mtd) { return mtd->flags & MTD_WRITEABLE; }
bool helper_mtd_is_slc_nand(const struct mtd_info *mtd) { return mtd->type == MTD_NANDFLASH || mtd->flags & MTD_SLC_ON_MLC_EMULATION; }
unsigned int helper_mtd_references(const struct mtd_info *mtd) { return kref_read(&mtd->refcnt); }
void helper_mtd_lock(struct mtd_info *mtd) { device_lock(&mtd->dev); }
void helper_mtd_unlock(struct mtd_info *mtd) { device_unlock(&mtd->dev); }
struct kobject *helper_mtd_kobject(struct mtd_info *mtd) { return &mtd->dev.kobj; }
struct kernfs_node *helper_kobject_find(struct kobject *parent, const char *name) { return kernfs_find_and_get(parent->sd, name); }

/* Superblocks */
void helper_sysfs_attr_init(struct attribute *attr) { sysfs_attr_init(attr); }
void helper_super_set_uuid(struct super_block *sb, const u8 *uuid) { super_set_uuid(sb, uuid, 16); }
__kernel_fsid_t helper_sb_fsid(struct super_block *sb) { return uuid_to_fsid(sb->s_uuid.b); }
void helper_sb_set_read_only(struct super_block *sb, bool set) { WRITE_ONCE(sb->s_flags, set ? sb->s_flags | SB_RDONLY : sb->s_flags & ~SB_RDONLY); }
blk_mode_t helper_sb_open_mode(struct super_block *sb) { return sb_open_mode(sb->s_flags); }
bool helper_sb_start_intwrite_trylock(struct super_block *sb) { return sb_start_intwrite_trylock(sb); }
void helper_sb_end_intwrite(struct super_block *sb) { sb_end_intwrite(sb); }
void helper_seq_show_option(struct seq_file *file, const char *name, const char *value) { seq_show_option(file, name, value); }

/* Quotas. The quota tools take only a file whose size is a multiple of 32 or of 40, by their word size. */

static struct quota_format_type hidden_quota_format = { .qf_fmt_id = QFMT_OCFS2 };
void helper_sb_set_hidden_quota_format(struct super_block *sb)
{ for (int type = 0; type < MAXQUOTAS; type++) { sb_dqopt(sb)->info[type].dqi_format = &hidden_quota_format; sb_dqopt(sb)->flags |= dquot_state_flag(DQUOT_USAGE_ENABLED, type); } }
static ssize_t quota_file_read(struct file *file, struct kobject *folder, const struct bin_attribute *attr, char *to, loff_t at, size_t len) { return 0; }
static const struct bin_attribute bin_attr_quota_file = { .attr = { .name = ".quota_file", .mode = 0444 }, .read = quota_file_read, .size = 160 };
int helper_sysfs_create_quota_file(struct kobject *folder) { return sysfs_create_bin_file(folder, &bin_attr_quota_file); }

/* Inodes */
struct kmem_cache *helper_kmem_cache_create(const char *name, unsigned int size, unsigned int align, void (*ctor)(void *)) { return kmem_cache_create(name, size, align, SLAB_RECLAIM_ACCOUNT | SLAB_ACCOUNT, ctor); }
void *helper_alloc_inode_sb(struct super_block *sb, struct kmem_cache *cache) { return alloc_inode_sb(sb, cache, GFP_KERNEL); }
bool helper_inode_is_new(struct inode *inode) { return inode_state_read_once(inode) & I_NEW; }
loff_t helper_i_size_read(const struct inode *inode) { return i_size_read(inode); }
void helper_i_size_write(struct inode *inode, loff_t size) { i_size_write(inode, size); }
void helper_i_uid_write(struct inode *inode, uid_t uid) { i_uid_write(inode, uid); }
void helper_i_gid_write(struct inode *inode, gid_t gid) { i_gid_write(inode, gid); }
gid_t helper_i_gid_read(const struct inode *inode) { return i_gid_read(inode); }
uid_t helper_i_uid_read(const struct inode *inode) { return i_uid_read(inode); }
uid_t helper_iattr_uid(struct mnt_idmap *idmap, const struct inode *inode, const struct iattr *attr) { return from_kuid(i_user_ns(inode), from_vfsuid(idmap, i_user_ns(inode), attr->ia_vfsuid)); }
gid_t helper_iattr_gid(struct mnt_idmap *idmap, const struct inode *inode, const struct iattr *attr) { return from_kgid(i_user_ns(inode), from_vfsgid(idmap, i_user_ns(inode), attr->ia_vfsgid)); }
struct timespec64 helper_inode_get_atime(const struct inode *inode) { return inode_get_atime(inode); }
struct timespec64 helper_inode_get_mtime(const struct inode *inode) { return inode_get_mtime(inode); }
struct timespec64 helper_inode_get_ctime(const struct inode *inode) { return inode_get_ctime(inode); }
bool helper_inode_ctime_was_queried(const struct inode *inode) { return READ_ONCE(inode->i_ctime_nsec) & I_CTIME_QUERIED; }
bool helper_in_group_or_capable(struct mnt_idmap *idmap, const struct inode *inode) { return in_group_or_capable(idmap, inode, i_gid_into_vfsgid(idmap, inode)); }
void helper_inode_set_atime(struct inode *inode, struct timespec64 time) { inode_set_atime_to_ts(inode, time); }
void helper_inode_set_mtime(struct inode *inode, struct timespec64 time) { inode_set_mtime_to_ts(inode, time); }

/* Extended attributes and flags */
int helper_security_inode_init_security(struct inode *inode, struct inode *dir, const struct qstr *name, int (*add)(struct inode *, const struct xattr *, void *), void *data) { return security_inode_init_security(inode, dir, name, add, data); }
void helper_inode_has_no_xattr(struct inode *inode) { inode_has_no_xattr(inode); }
void helper_cache_no_acl(struct inode *inode) { cache_no_acl(inode); }
void helper_posix_acl_release(struct posix_acl *acl) { posix_acl_release(acl); }
bool helper_fileattr_has_fsx(const struct file_kattr *attr) { return fileattr_has_fsx(attr); }

/* Mappings */
void helper_sb_start_intwrite(struct super_block *sb) { sb_start_intwrite(sb); }
void helper_sb_start_pagefault(struct super_block *sb) { sb_start_pagefault(sb); }
void helper_sb_end_pagefault(struct super_block *sb) { sb_end_pagefault(sb); }
bool helper_daxdev_mapping_supported(struct vm_area_desc *desc, struct dax_device *dax) { return daxdev_mapping_supported(desc, file_inode(desc->file), dax); }
void helper_vma_desc_allow_huge(struct vm_area_desc *desc) { vma_desc_set_flags(desc, VMA_HUGEPAGE_BIT); }
bool helper_vma_is_shared(const struct vm_area_struct *vma) { return vma->vm_flags & VM_SHARED; }
bool helper_vmf_pmd_is_huge(const struct vm_fault *vmf) { return pmd_trans_huge(pmdp_get_lockless(vmf->pmd)); }
bool helper_mapping_mapped(struct address_space *mapping) { return mapping_mapped(mapping); }
bool helper_mapping_writably_mapped(struct address_space *mapping) { return mapping_writably_mapped(mapping); }
void helper_mapping_set_error(struct address_space *mapping, int error) { mapping_set_error(mapping, error); }
bool helper_mapping_entry_is_dirty(struct address_space *mapping, pgoff_t index) { return xa_get_mark(&mapping->i_pages, index, PAGECACHE_TAG_DIRTY); }
int helper_mapping_entry_order(struct address_space *mapping, pgoff_t index) { return xa_get_order(&mapping->i_pages, index); }

/* Folios */
struct folio *helper_folio_alloc(gfp_t flags) { return folio_alloc(flags, 0); }
struct folio *helper_filemap_lock_folio(struct address_space *mapping, pgoff_t index) { return filemap_lock_folio(mapping, index); }
void helper_folio_put(struct folio *folio) { folio_put(folio); }
void helper_folio_mark_uptodate(struct folio *folio) { folio_mark_uptodate(folio); }
void *helper_folio_address(struct folio *folio) { return folio_address(folio); }
struct page *helper_folio_page(struct folio *folio) { return folio_page(folio, 0); }
struct address_space *helper_folio_owner(struct folio *folio) { return READ_ONCE(folio->mapping); }
pgoff_t helper_folio_index(struct folio *folio) { return READ_ONCE(folio->index); }
bool helper_folio_is_large(struct folio *folio) { return test_bit(PG_head, &folio->flags.f); }
bool helper_page_is_unowned(const void *address)
{ struct folio *folio = virt_to_folio(address); return !helper_folio_owner(folio) && !helper_folio_is_large(folio); }
struct folio *helper_virt_to_folio(const void *address) { return virt_to_folio(address); }
unsigned long helper_virt_to_pfn(const void *address) { return PHYS_PFN(__pa(address)); }

/* Files */
bool helper_file_wants_short_hash(const struct file *file) { return file->f_mode & FMODE_32BITHASH || (!(file->f_mode & FMODE_64BITHASH) && (in_compat_syscall() || BITS_PER_LONG == 32)); }
int helper_finish_open_simple(struct file *file) { return finish_open_simple(file, 0); }
bool helper_file_owner_or_capable(struct file *file) { return inode_owner_or_capable(file_mnt_idmap(file), file_inode(file)); }
const struct path *helper_file_path(const struct file *file) { return &file->f_path; }
struct mnt_idmap *helper_path_idmap(const struct path *path) { return mnt_idmap(path->mnt); }
struct file *helper_dentry_open(const struct path *path, int flags) { return dentry_open(path, flags, current_cred()); }
void helper_file_start_write(struct file *file) { file_start_write(file); }
void helper_file_end_write(struct file *file) { file_end_write(file); }
void helper_fsnotify_create(struct inode *dir, struct dentry *dentry) { fsnotify_create(dir, dentry); }
void helper_fsnotify_mkdir(struct inode *dir, struct dentry *dentry) { fsnotify_mkdir(dir, dentry); }
void helper_fsnotify_modify(struct file *file) { fsnotify_modify(file); }
void helper_fsnotify_xattr(struct file *file) { fsnotify_xattr(file->f_path.dentry); }
unsigned long helper_file_size_limit(void) { return rlimit(RLIMIT_FSIZE); }
struct dentry *helper_start_creating(const struct file *dir, const char *name) { return start_creating_killable(file_mnt_idmap(dir), dir->f_path.dentry, &QSTR(name)); }
void helper_end_creating(struct dentry *dentry) { end_creating(dentry); }
umode_t helper_mode_strip_umask(const struct inode *dir, umode_t mode) { return mode_strip_umask(dir, mode); }
/* try_break_deleg() takes the reason only in kernels that define the reasons. */
#ifdef LEASE_BREAK_DIR_CREATE
int helper_try_break_deleg_for_create(struct inode *dir) { return try_break_deleg(dir, LEASE_BREAK_DIR_CREATE, NULL); }
#else
int helper_try_break_deleg_for_create(struct inode *dir) { return try_break_deleg(dir, NULL); }
#endif
int helper_security_setattr(struct file *file, struct iattr *change) { return security_inode_setattr(file_mnt_idmap(file), file_dentry(file), change); }
int helper_security_path_mknod(const struct path *dir, struct dentry *dentry, umode_t mode) { return security_path_mknod(dir, dentry, mode, 0); }
int helper_security_inode_create(struct inode *dir, struct dentry *dentry, umode_t mode) { return security_inode_create(dir, dentry, mode); }
int helper_security_mkdir(const struct path *dir, struct dentry *dentry, const struct inode *like) { return security_path_mkdir(dir, dentry, like->i_mode & S_IALLUGO) ?: security_inode_mkdir(d_inode(dir->dentry), dentry, like->i_mode & S_IALLUGO); }
int helper_security_file_post_open(struct file *file, int mask) { return security_file_post_open(file, mask); }
bool helper_file_is_writable(const struct file *file) { return file->f_mode & FMODE_WRITE; }
bool helper_file_may_be_read(struct file *file) { return file->f_mode & FMODE_READ || !file_permission(file, MAY_READ); }
long helper_compat_ptr_ioctl(struct file *file, unsigned int cmd, unsigned long arg) { return file->f_op->unlocked_ioctl(file, cmd, (unsigned long)compat_ptr(arg)); }
bool helper_inode_needs_sync(struct inode *inode) { return inode_needs_sync(inode); }
bool helper_mapping_is_dirty(struct address_space *mapping) { return mapping_tagged(mapping, PAGECACHE_TAG_DIRTY); }
bool helper_vma_is_synchronous(const struct vm_area_struct *vma) { return vma->vm_flags & VM_SYNC; }
bool helper_iocb_is_dsync(const struct kiocb *iocb) { return iocb_is_dsync(iocb); }
void helper_file_accessed(struct file *file) { file_accessed(file); }
bool helper_dir_emit_dots(struct file *file, struct dir_context *ctx) { return dir_emit_dots(file, ctx); }
bool helper_dir_emit(struct dir_context *ctx, const char *name, int len, u64 ino, unsigned int type) { return dir_emit(ctx, name, len, ino, type); }
bool helper_user_backed_iter(const struct iov_iter *iter) { return user_backed_iter(iter); }
size_t helper_iov_iter_count(const struct iov_iter *iter) { return iov_iter_count(iter); }
size_t helper_copy_from_iter_flushcache(void *to, size_t len, struct iov_iter *iter) { return _copy_from_iter_flushcache(to, len, iter); }
size_t helper_copy_mc_to_iter(const void *from, size_t len, struct iov_iter *iter) { return _copy_mc_to_iter(from, len, iter); }
unsigned long helper_copy_mc_to_kernel(void *to, const void *from, size_t len) { return copy_mc_to_kernel(to, from, len); }

/* Tracepoints */
void helper_trace_read(const struct super_block *sb, u64 ino, u64 offset, u64 len) { trace_grainfs_read(sb, ino, offset, len); }
void helper_trace_write(const struct super_block *sb, u64 ino, u64 offset, u64 len) { trace_grainfs_write(sb, ino, offset, len); }
void helper_trace_fallocate(const struct super_block *sb, u64 ino, u64 offset, u64 len) { trace_grainfs_fallocate(sb, ino, offset, len); }
void helper_trace_fault(const struct super_block *sb, u64 ino, u64 offset, u64 len) { trace_grainfs_fault(sb, ino, offset, len); }
void helper_trace_share_from(const struct super_block *sb, u64 ino, u64 offset, u64 len) { trace_grainfs_share_from(sb, ino, offset, len); }
void helper_trace_share_to(const struct super_block *sb, u64 ino, u64 offset, u64 len) { trace_grainfs_share_to(sb, ino, offset, len); }
void helper_trace_lookup(const struct super_block *sb, u64 dir, const u8 *name, size_t len) { trace_grainfs_lookup(sb, dir, name, len); }
void helper_trace_create(const struct super_block *sb, u64 dir, const u8 *name, size_t len) { trace_grainfs_create(sb, dir, name, len); }
void helper_trace_link(const struct super_block *sb, u64 dir, const u8 *name, size_t len) { trace_grainfs_link(sb, dir, name, len); }
void helper_trace_unlink(const struct super_block *sb, u64 dir, const u8 *name, size_t len) { trace_grainfs_unlink(sb, dir, name, len); }
void helper_trace_rename_from(const struct super_block *sb, u64 dir, const u8 *name, size_t len) { trace_grainfs_rename_from(sb, dir, name, len); }
void helper_trace_rename_to(const struct super_block *sb, u64 dir, const u8 *name, size_t len) { trace_grainfs_rename_to(sb, dir, name, len); }
void helper_trace_readdir(const struct super_block *sb, u64 ino) { trace_grainfs_readdir(sb, ino); }
void helper_trace_setattr(const struct super_block *sb, u64 ino) { trace_grainfs_setattr(sb, ino); }
void helper_trace_transact(const struct super_block *sb, u64 ino) { trace_grainfs_transact(sb, ino); }
void helper_trace_delete(const struct super_block *sb, u64 ino) { trace_grainfs_delete(sb, ino); }
void helper_trace_heal(const struct super_block *sb, u64 ino) { trace_grainfs_heal(sb, ino); }
void helper_trace_snapshot(const struct super_block *sb, u64 ino) { trace_grainfs_snapshot(sb, ino); }
