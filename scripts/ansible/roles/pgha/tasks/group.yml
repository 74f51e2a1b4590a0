---
- name: Require a healthy cluster
  ansible.builtin.import_tasks: healthy.yml

- name: Group by role
  ansible.builtin.group_by:
    key: "{{ 'pgha_primary' if pgha_is_primary else 'pgha_others' }}"
  changed_when: false
