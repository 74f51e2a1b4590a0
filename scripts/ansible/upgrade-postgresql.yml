---
# Installs the newest minor release of PostgreSQL, one host at a time. The primary
# goes last, by one switchover.
- name: Find the primary
  hosts: pgha
  become: true
  any_errors_fatal: true
  tasks:
    - name: Group the hosts by their role
      ansible.builtin.import_role:
        name: pgha
        tasks_from: group

- name: Upgrade PostgreSQL, on the primary last
  hosts: pgha_others:pgha_primary
  become: true
  serial: 1
  any_errors_fatal: true
  tasks:
    - name: Upgrade this host
      ansible.builtin.import_role:
        name: pgha
        tasks_from: upgrade_postgresql
