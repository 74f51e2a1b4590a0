---
- name: Wait until the cluster is healthy
  ansible.builtin.command: pgha status --check --format json
  register: pgha_status
  changed_when: false
  check_mode: false
  until: pgha_status.rc == 0
  retries: 60
  delay: 1

- name: Note whether this host is the primary
  ansible.builtin.set_fact:
    pgha_is_primary: "{{ status.primary == status.member }}"
    pgha_can_hand_over: "{{ status.members | rejectattr('role', 'in', ['primary', 'witness']) | list | length > 0 }}"
  vars:
    status: "{{ pgha_status.stdout | from_json }}"
