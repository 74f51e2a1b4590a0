---
# ansible-playbook -i inventory.yml remove.yml -e pgha_remove=HOST
# The host may be dead. It keeps its data. Afterwards, take it out of the inventory.
- name: Remove a host from the cluster
  hosts: pgha
  become: true
  gather_facts: false
  tasks:
    - name: Remove the host
      ansible.builtin.import_role:
        name: pgha
        tasks_from: remove
