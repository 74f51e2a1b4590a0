---
# Installs the package in pgha_dist, one host at a time. PostgreSQL keeps running.
- name: Find the primary
  hosts: pgha
  become: true
  any_errors_fatal: true
  tasks:
    - name: Group the hosts by their role
      ansible.builtin.import_role:
        name: pgha
        tasks_from: group

- name: Upgrade pgha, on the primary last
  hosts: pgha_others:pgha_primary
  become: true
  serial: 1
  any_errors_fatal: true
  tasks:
    - name: Upgrade this host
      ansible.builtin.import_role:
        name: pgha
        tasks_from: upgrade_pgha
