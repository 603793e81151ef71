/* A buffer counts its owners, and waits in the list for its size while it has none. The pool has
   room for the most buffers of each size that can have owners at one time. */
#define HEADER(buffer) ((header *)(buffer) - 1)
#define CLAIM(list, buffer, bytes) \
  (HEADER(buffer)->is.owners == 1 ? (void *)(buffer) : copied(m, list, buffer, bytes))

APART void *allocate(memory *m, int list) {
  header *found = m->lists[list];
  if (found) {
    m->lists[list] = found->is.next;
  } else {
    found = (header *)(void *)(m->pool + m->used.bytes);
    found->is.list = m->lists + list;
    m->used.bytes += room[list];
  }
  found->is.owners = 1;
  return found + 1;
}

APART void retain(void *buffer) {
  if (HEADER(buffer)->is.owners > 0) HEADER(buffer)->is.owners++;
}

APART void release(void *buffer) {
  if (buffer && HEADER(buffer)->is.owners > 0 && !--HEADER(buffer)->is.owners) {
    HEADER(buffer)->is.next = *HEADER(buffer)->is.list;
    *HEADER(buffer)->is.list = HEADER(buffer);
  }
}

APART void *copied(memory *m, int list, void *buffer, size_t bytes) {
  void *copy = memcpy(allocate(m, list), buffer, bytes);
  release(buffer);
  return copy;
}

INLINE memory *emptied(void *place) {
  memory *m = (memory *)(void *)((u8 *)place + (32 - (size_t)place % 32) % 32);
  for (size_t list = 0; list < sizeof m->lists / sizeof *m->lists; list++) m->lists[list] = 0;
  m->used.bytes = 0;
  return m;
}
