---
- name: Go no further after a host that has failed
  ansible.builtin.assert:
    that: pgha_batch | difference(ansible_play_batch) | length == 0
    fail_msg: The configuration failed on {{ pgha_batch | difference(ansible_play_batch) | join(', ') }}, so the run stops here.
    quiet: true
