---
- name: Upgrade PostgreSQL
  when: not pgha_witness | bool
  block:
    - name: Require a healthy cluster
      ansible.builtin.import_tasks: healthy.yml

    - name: Read the major version
      ansible.builtin.slurp:
        src: "{{ pgha_keys.postgres.data_dir }}/PG_VERSION"
      register: pgha_major

    - name: Install the newest minor release # noqa: package-latest
      ansible.builtin.apt:
        name: "{{ ['postgresql-' ~ major, 'postgresql-client-' ~ major] }}"
        state: latest
        only_upgrade: true
        update_cache: true
      vars:
        major: "{{ pgha_major.content | b64decode | trim }}"
      environment:
        NEEDRESTART_SUSPEND: "1"

    # Going by the running server makes this right after an interrupted run, or an unattended upgrade.
    - name: Read the server's process id
      ansible.builtin.slurp:
        src: "{{ pgha_keys.postgres.data_dir }}/postmaster.pid"
      register: pgha_pid_file

    - name: Look at the server's program
      ansible.builtin.command: readlink /proc/{{ (pgha_pid_file.content | b64decode).splitlines() | first | int }}/exe
      register: pgha_program
      changed_when: false
      check_mode: false

    - name: Restart a server whose program has been replaced
      ansible.builtin.command: pgha {{ 'switchover' if pgha_is_primary and pgha_can_hand_over else 'restart' }} --yes
      changed_when: true
      when: pgha_program.stdout.endswith('(deleted)')

    - name: Require a healthy cluster again
      ansible.builtin.import_tasks: healthy.yml
