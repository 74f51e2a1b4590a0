---
# A member checks a reload first, and says what is left for a restart.
- name: Reload pgha
  ansible.builtin.command: pgha reload
  register: pgha_reload
  changed_when: pgha_reload.rc != 0 or 'need a restart' in pgha_reload.stdout
  failed_when: pgha_reload.rc != 0 and 'keeps its configuration' in pgha_reload.stderr
  throttle: 1
  when: pgha_raft.stat.exists
  listen: Take up the changes
  notify: Restart pgha

- name: Restart an agent that is no member
  ansible.builtin.systemd:
    name: pgha.service
    state: restarted
  when: pgha_runnable and not pgha_raft.stat.exists
  listen: Take up the changes

# PostgreSQL keeps running.
- name: Restart pgha
  ansible.builtin.systemd:
    name: pgha.service
    state: restarted
  throttle: 1
  when: pgha_runnable
