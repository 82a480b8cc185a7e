# Puts a folder of the control machine on every host. The variables are in docs/deploy.md.
#   ansible-playbook -i hosts deliver.yml -e '{"shiftcast_src": "/data/my model", "shiftcast_dest": "/srv"}'
- name: Deliver a folder with shiftcast
  hosts: "{{ shiftcast_hosts | default('all') }}"
  gather_facts: false
  vars:
    # Every process gives up by itself after this, even if the playbook is interrupted.
    patience: ["--timeout", "{{ shiftcast_timeout | default(600) | string }}"]
    source_path: "{{ ['.' | realpath, shiftcast_src | expanduser] | path_join | normpath }}"
  tasks:
    - name: Check the variables
      ansible.builtin.assert:
        that:
          - shiftcast_src is defined and shiftcast_dest is defined
          - source_path is exists
          - shiftcast_dest is abs
        fail_msg: Set shiftcast_src to a path on this machine, and shiftcast_dest to an absolute path on the hosts.
        quiet: true

    - name: Stop here in check mode
      ansible.builtin.meta: end_play
      when: ansible_check_mode

    - name: Deliver, and clean up whatever happens
      block:
        - name: Make a private folder on each host
          ansible.builtin.tempfile: {state: directory, prefix: shiftcast-job-}
          register: job
          changed_when: false

        - name: Install shiftcast
          ansible.builtin.include_tasks: install.yml
          when: shiftcast_package is defined

        - name: Start the sender
          ansible.builtin.import_tasks: send.yml
          delegate_to: localhost
          become: false
          run_once: true

        - name: Run the receivers
          ansible.builtin.import_tasks: receive.yml

      always:
        - name: Stop the sender
          ansible.builtin.command:
            argv: [sh, "{{ sender_job.path }}/job.sh", stop]
          when: sender_job.path is defined
          delegate_to: localhost
          become: false
          run_once: true
          changed_when: false

        - name: Stop the receiver
          ansible.builtin.command:
            argv: [sh, "{{ job.path }}/job.sh", stop]
            removes: "{{ job.path }}/job.sh"
          when: job.path is defined
          changed_when: false

        - name: Remove the private folder
          ansible.builtin.file: {path: "{{ job.path }}", state: absent}
          when: job.path is defined
          changed_when: false
