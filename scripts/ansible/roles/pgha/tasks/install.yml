---
- name: Install PostgreSQL
  when: not pgha_witness | bool
  block:
    - name: Make the folder for the options of the PostgreSQL packages
      ansible.builtin.file:
        path: /etc/postgresql-common/createcluster.d
        state: directory
        mode: "0755"

    - name: Keep the PostgreSQL packages from making a database of their own
      ansible.builtin.copy:
        dest: /etc/postgresql-common/createcluster.d/pgha.conf
        content: "create_main_cluster = false\n"
        mode: "0644"

    - name: Look at the installed packages
      ansible.builtin.package_facts:
        manager: apt

    - name: Install the PostgreSQL packages
      ansible.builtin.apt:
        name: "{{ pgha_postgresql_packages }}"
        update_cache: true
      register: pgha_postgresql
      when: pgha_postgresql_packages | reject('in', ansible_facts.packages) | list | length > 0

    - name: Keep the distribution's unit from starting PostgreSQL
      ansible.builtin.systemd:
        name: postgresql.service
        enabled: false
      when: pgha_postgresql_packages | length > 0 and not (ansible_check_mode and pgha_postgresql is changed)

- name: Look for pgha
  ansible.builtin.stat:
    path: /usr/bin/pgha
    get_checksum: false
  register: pgha_binary

# A newer package is for upgrade-pgha.yml, which goes one host at a time.
- name: Install pgha
  ansible.builtin.include_tasks: package.yml
  when: not pgha_binary.stat.exists

- name: Note whether pgha can run, which in check mode it cannot on a new host
  ansible.builtin.set_fact:
    pgha_runnable: "{{ pgha_binary.stat.exists or not ansible_check_mode }}"
